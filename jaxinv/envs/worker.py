"""A proxy for an object that lives in a fresh Python interpreter.

On Linux, Gymnasium's `AsyncVectorEnv` forks its workers. A fork lacks the threads that JAX started,
so JAX hangs in it. An environment in a forked worker therefore starts a child process, builds its
`EnvBatch` there, and exchanges pickled calls and results with it over the child's standard streams.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable

import cloudpickle  # which comes with Gymnasium, and can send a class that was defined in a script


class Remote:
    """Calls `build` in a child process, and forwards calls of methods to the object it returns."""

    def __init__(self, build: Callable[[], object]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        self._request(build)

    def __getattr__(self, method: str) -> Callable[..., object]:
        return lambda *args: self._request((method, args))

    def close(self) -> None:
        """Close the child's standard input, and wait for it to exit."""
        self._process.communicate()

    def _request(self, request: object) -> object:
        """Send a request and return the answer, or raise the exception that the child raised."""
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(cloudpickle.dumps(request))
        self._process.stdin.flush()
        answer = pickle.load(self._process.stdout)
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve() -> None:
    """Answer the requests of a `Remote` in the child process, until standard input closes.

    The first request is the function that builds the object. Each later one is the name of a method
    with its arguments.
    """
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a model prints goes to standard error, and not among the answers
    target = None
    while requests.peek(1):
        answer = None
        try:
            request = pickle.load(requests)
            if target is None:
                target = request()
            else:
                method, args = request
                answer = getattr(target, method)(*args)
        except Exception as error:
            answer = error
        answers.write(cloudpickle.dumps(answer))
        answers.flush()
