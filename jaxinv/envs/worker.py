"""`Shops` in a process of their own. JAX hangs in a fork, as `AsyncVectorEnv` makes on Linux."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import cloudpickle  # which comes with Gymnasium


class Remote:
    """Builds an object in a fresh interpreter, and passes calls of its methods on to it."""

    def __init__(self, build: Callable[[], object]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        self._ask(build)

    def _ask(self, request: object) -> object:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(cloudpickle.dumps(request))
        self._process.stdin.flush()
        answer = pickle.load(self._process.stdout)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def __getattr__(self, name: str) -> Callable[..., object]:
        return partial(lambda *call: self._ask(call), name)

    def close(self) -> None:
        self._process.communicate()


def serve() -> None:
    """Until standard input closes."""
    requests, answers, target = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)  # whatever a model prints must not get among them
    while requests.peek(1):
        answer = None
        try:
            request = pickle.load(requests)
            if target is None:
                target = request()
            else:
                answer = getattr(target, request[0])(*request[1:])
        except Exception as error:
            answer = error
        answers.write(cloudpickle.dumps(answer))
        answers.flush()
