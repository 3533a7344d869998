/* The (s,q) grid at lead time 4, on the widest vectors there are, with the state in registers.
   It keeps the engine's four sums. Its noise is drawn beforehand, and it counts queues up to 63
   only, so it marks a limit and is not a rival. */
#include <stdint.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#if defined __AVX512VPOPCNTDQ__
#define BYTES 64
#elif defined __AVX2__
#define BYTES 32
#else
#define BYTES 16
#endif
typedef int32_t lanes __attribute__((vector_size(BYTES), aligned(4)));
int width(void) { return BYTES / 4; }

#if BYTES == 64
static inline lanes positive(lanes x) { return (lanes)_mm512_max_epi32((__m512i)x, (__m512i){0}); }
static inline lanes set_bits(lanes x) { return (lanes)_mm512_popcnt_epi32((__m512i)x); }
#elif BYTES == 32
static inline lanes positive(lanes x) { return (lanes)_mm256_max_epi32((__m256i)x, (__m256i){0}); }
static inline lanes set_bits(lanes x) { /* look up each half of a byte, and add them up */
  __m256i counts = _mm256_broadcastsi128_si256(_mm_setr_epi8(0,1,1,2,1,2,2,3,1,2,2,3,2,3,3,4));
  __m256i low = _mm256_shuffle_epi8(counts, (__m256i)(x & 0x0f0f0f0f));
  __m256i high = _mm256_shuffle_epi8(counts, (__m256i)(x >> 4 & 0x0f0f0f0f));
  __m256i pairs = _mm256_maddubs_epi16(_mm256_add_epi8(low, high), _mm256_set1_epi8(1));
  return (lanes)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
}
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

/* noise: [periods][demand, a bit for each of 32 customers who stays, how many of 32 more stay]; sums: [vectors][4] */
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
