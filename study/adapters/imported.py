"""An object named by ``"file.py:name"`` as a method that workers load for themselves, and whose scores are cached."""

import hashlib
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from risdfrc.design import Design
from risdfrc.errors import InputError, InputWarning
from risdfrc.provenance import source_digest
from risdfrc.study.adapters.evaluation import EvaluationSettings
from risdfrc.study.adapters.objects import Adapted, adapt_object
from risdfrc.study.adapters.user_code import Reference, parse_reference
from risdfrc.study.jobs import digest
from risdfrc.study.methods import Method
from risdfrc.study.solving import CannotRunError
from risdfrc.study.suites import Suite

_methods: dict[str, Method] = {}


@dataclass(frozen=True)
class _Portable:
    """The solver or the tracker of a reference, in whichever process it is called."""

    reference: Reference
    staging: EvaluationSettings
    suite: Suite
    """Of the first case alone."""

    def __call__(self, problem: Any, seed: int) -> Any:
        with self.reference.active():
            if self.reference.token not in _methods:
                _methods[self.reference.token] = self._adapted()
            method = _methods[self.reference.token]
            call: Any = method.solver or method.tracker
            return call(problem, seed)

    def _adapted(self) -> Method:
        with warnings.catch_warnings():
            # The process that set the comparison up has given them.
            warnings.simplefilter("ignore", InputWarning)
            try:
                return adapt_object(self.reference.load(), self.reference.text, self.staging, self.suite).method
            except InputError as error:
                raise CannotRunError(f"{self.reference.text}, on a worker: {error}") from None


def _first_answer(adapted: Adapted, suite: Suite) -> bytes:
    """Return a digest of the first designs, which reflect the weights and data that the source does not."""
    method, known = adapted.method, [pulse.as_known() for pulse in suite.cases[0].pulses]
    designs: list[Design] = [adapted.first_design] if adapted.first_design else []
    with suppress(Exception):
        if method.tracker:
            designs = method.tracker(known, 0)
        elif method.solver and method.stop == "steps":
            designs = [method.solver(known[0], 0).design]
    return b"".join(each.waveform.tobytes() + each.reflection.tobytes() for each in designs) or os.urandom(16)


def adapt_imported(text: str, name: str, staging: EvaluationSettings, suite: Suite) -> Adapted:
    """Return the method that a reference names."""
    reference = parse_reference(text)
    with reference.active():
        adapted = adapt_object(reference.load(), name, staging, suite)
        if adapted.method.identity:
            return adapted
        answer = _first_answer(adapted, suite)
    _methods[reference.token] = adapted.method
    if not adapted.uses_env:
        staging = EvaluationSettings(staging.interface)
    reference = reference.with_sources()
    wrappers = [each for each in staging.wrappers if isinstance(each, Reference)]
    identity = None
    # Wrappers that were given as objects can be neither sent nor told apart.
    if len(wrappers) == len(staging.wrappers) and reference.module != "__main__":
        places = [(each.text, str(each.folder), each.sources) for each in (reference, *wrappers)]
        setting = [repr(staging.interface), sorted(staging.named or ()), source_digest(__name__)]
        identity = digest([places, setting, hashlib.sha256(answer).hexdigest()])
    portable = _Portable(reference, replace(staging, trained_on=None), Suite(suite.name, suite.cases[:1]))
    method = replace(adapted.method, identity=identity, module=__name__)
    method = replace(method, tracker=portable) if method.tracker else replace(method, solver=portable)
    return replace(adapted, method=method)
