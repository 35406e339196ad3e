"""A third field, from outside the package: ``d(age)/dt = rate`` at each node, where the rate is a law."""

import firedrake as fd

from dplast.errors import StepFailure
from dplast.fem import Field, Solver, kernels, laws, parallel, symbolic


class Ageing:
    def __init__(self, domain, rate):
        self.domain, self.rate, self.stage, self.offers = domain, rate, 1, {"age": Field()}

    def build(self, body, inputs):
        return AgeingSolver(body, inputs, self.rate)


class AgeingSolver(Solver):
    name = "ageing"

    def __init__(self, body, inputs, law):
        super().__init__(body, inputs)
        self.age = fd.Function(body.space)
        with laws.reading(inputs.at_nodes()):
            self.rate = kernels.pointwise(symbolic.scalar("rate", laws.call_law("rate", law)), fd.Function(body.space))

    def reset(self, time):
        self.restore({"time": time, "age": 0 * self.age.dat.data_ro})

    def solve(self, time, fraction):
        change = (time - self.accepted["time"]) * self.rate().dat.data_ro
        if parallel.largest(self.comm, change) > 0.1:
            raise StepFailure("the age grew by more than 0.1")
        self.age.dat.data[:], self.time = self.accepted["age"] + change, time

    def accept(self):
        self.accepted = {"time": self.time, "age": self.age.dat.data_ro.copy()}

    def restore(self, state):
        self.accepted, self.age.dat.data[:], self.time = state, state["age"], state["time"]

    def rollback(self):
        self.restore(self.accepted)

    def field(self, name):
        return self.age.dat.data_ro

    def state(self):
        return {"time": self.time, "age": (self.body.space, self.age.dat.data_ro)}

    def describe(self, fingerprint):
        return {"rate": [fingerprint.sampled(trial, self.rate) for trial in fingerprint.trials(self.arguments)]}

    def report(self):
        return {"age_max": parallel.largest(self.comm, self.age.dat.data_ro)}

    def outputs(self):
        return {"age": self.age}
