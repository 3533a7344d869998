/* The (s,q) grid at lead time 4, sixteen policies to a vector, with the whole state in registers.
   It keeps the engine's four sums. Its noise is drawn beforehand, and it counts queues up to 63
   only, so it marks a limit and is not a rival. */
#include <stdint.h>
#ifdef __AVX512VPOPCNTDQ__
#include <immintrin.h>
#endif

typedef int32_t lanes __attribute__((vector_size(64), aligned(4)));

#ifdef __AVX512VPOPCNTDQ__
static inline lanes positive(lanes x) { return (lanes)_mm512_max_epi32((__m512i)x, (__m512i){0}); }
static inline lanes set_bits(lanes x) { return (lanes)_mm512_popcnt_epi32((__m512i)x); }
#else
static inline lanes positive(lanes x) { return x & (x > 0); }
static inline lanes set_bits(lanes x) { /* the top bit is never set */
  x = x - ((x >> 1) & 0x55555555);
  x = (x & 0x33333333) + ((x >> 2) & 0x33333333);
  x = (x + (x >> 4)) & 0x0f0f0f0f;
  x += x >> 8;
  return (x + (x >> 16)) & 63;
}
#endif

/* noise: [periods][demand, 32 coins, stayers among 32 more]; sums: [vectors][4] */
void run(int vectors, int periods, const lanes *s, const lanes *q, const int32_t *noise, lanes *sums) {
  for (int v = 0; v < vectors; v += 2) { /* two at a time, to hide the latency of a period */
    lanes stock[2] = {0}, queue[2] = {0}, held[2] = {0}, due[2][4] = {0}, sum[2][4] = {0};
    for (const int32_t *now = noise; now < noise + 3 * periods; now += 3) {
#pragma GCC unroll 2
      for (int i = 0; i < 2; i++) {
        lanes order = positive(s[v + i] + (q[v + i] & (stock[i] == 0)) - held[i]);
        lanes supply = stock[i] + due[i][0], net = supply - queue[i] - now[0];
        sum[i][3] += positive(held[i] - queue[i] - s[v + i]);
        due[i][0] = due[i][1], due[i][1] = due[i][2], due[i][2] = due[i][3], due[i][3] = order;
        stock[i] = positive(net);
        held[i] += order + stock[i] - supply;
        lanes unserved = stock[i] - net;
        queue[i] = set_bits(now[1] & ((1 << (unserved & 31)) - 1)) + (now[2] & (unserved > 31));
        sum[i][0] += stock[i], sum[i][1] += queue[i], sum[i][2] += unserved - queue[i];
      }
    }
    for (int k = 0; k < 8; k++) sums[4 * v + k] = sum[k / 4][k % 4];
  }
}
