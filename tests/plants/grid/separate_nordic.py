"""A second simulation of the Nordic grid, from the reference tables and their README alone.

It shares no code with gridloop, and takes a much finer step.
"""

import numpy as np
import pandas as pd
from scipy.optimize import root

from tests.support import reference

QUANTITIES = ("delta", "w", "eq", "ed", "efd", "tm")
TOLERANCES = {"delta": 3e-4, "w": 5e-6, "eq": 2e-4, "ed": 2e-5, "efd": 1.5e-2, "vm": 1e-4}
_NO_STABILISER = {"kp": 0, "vs_min": 0, "vs_max": 0}
_NO_GOVERNOR = {"r": np.inf, "v_min": -np.inf, "v_max": np.inf}


def table(name):
    names = dict.fromkeys(("bus", "from_bus", "to_bus"), str)
    return pd.read_csv(reference(f"nordic/{name}.csv"), dtype=names)


def by_machine(name, machines, absent):
    rows = table(name).set_index("gen").reindex(machines).fillna(absent).fillna(1.0)
    return rows.to_records()


class Columns:
    def __init__(self, records):
        self.__dict__ = {name: np.array(records[name]) for name in records.dtype.names}


class SeparateNordic:
    def __init__(self):
        buses = table("buses")
        self.index = {bus: index for index, bus in enumerate(buses.bus)}
        machines = table("generators")
        machines = machines.fillna({"xq1": machines.xq, "tq01_s": 1.0})
        self.m = m = Columns(machines.to_records())
        self.avr = Columns(by_machine("exciters", m.gen, {}))
        self.pss = Columns(by_machine("stabilizers", m.gen, _NO_STABILISER))
        self.gov = Columns(by_machine("governors_tgov1", m.gen, _NO_GOVERNOR))
        self.at = np.array([self.index[bus] for bus in m.bus])
        self.branches = table("branches")

        demand = np.zeros(len(buses), complex)
        for load in table("loads").itertuples():
            demand[self.index[load.bus]] = complex(load.p_mw, load.q_mvar) / 100
        self.shunts = np.zeros(len(buses), complex)
        for shunt in table("shunts").itertuples():
            self.shunts[self.index[shunt.bus]] = 1j * shunt.q_mvar / 100
        v = self.power_flow(buses, demand)
        current = (self.admittance(()) @ v)[self.at] * 100 / m.s_mva
        self.shunts += demand.conj() / abs(v) ** 2

        v = v[self.at]
        delta = np.angle(v + 1j * m.xq * current)
        vdq, idq = (phasor * 1j * np.exp(-1j * delta) for phasor in (v, current))
        eq = vdq.imag + m.xd1 * idq.real
        ed = (m.xq - m.xq1) * idq.imag
        fd = eq - (m.xd1 - m.xl) * idq.real
        fq = ed + (m.xq1 - m.xl) * idq.imag
        efd = eq + (m.xd - m.xd1) * idq.real
        self.tm0 = (v * current.conj()).real
        self.vref = abs(v) + efd / self.avr.k
        zero = 0 * eq
        machine = [delta, zero, eq, ed, fd, fq]
        self.start = np.array([*machine, efd / self.avr.k, efd, *[zero] * 3, self.tm0, self.tm0])

    def admittance(self, open_lines):
        y = np.diag(self.shunts)
        for line in self.branches.itertuples():
            if f"{line.from_bus}-{line.to_bus}" not in open_lines:
                a, b = self.index[line.from_bus], self.index[line.to_bus]
                series = 1 / complex(line.r_pu, line.x_pu)
                y[a, a] += (series + 0.5j * line.b_pu) / line.tap**2
                y[b, b] += series + 0.5j * line.b_pu
                y[[a, b], [b, a]] -= series / line.tap
        return y

    def power_flow(self, buses, demand):
        y = self.admittance(())
        slack = self.index["g20"]

        def mismatch(polar):
            vm, va = polar.reshape(2, -1)
            v = vm * np.exp(1j * va)
            power = v * (y @ v).conj() + demand
            p, q = power.real.copy(), power.imag.copy()
            p[self.at] -= self.m.p_mw / 100
            q[self.at] = vm[self.at] - self.m.v_set_pu
            p[slack] = va[slack]
            return np.concatenate([p, q])

        published = np.concatenate([buses.vm_pu, np.radians(buses.va_deg)])
        vm, va = root(mismatch, published, tol=1e-12).x.reshape(2, -1)
        return vm * np.exp(1j * va)

    def impedance(self, events, time):
        """Return the bus impedance matrix at this time. A bolted fault has 1e-10 pu."""
        past = [event for event in events if event["at"] < time]
        y = self.admittance([event["element"] for event in past if event["action"] == "trip"])
        y[self.at, self.at] += self.m.s_mva / 100 / (1j * self.m.xd2)
        for event in past:
            if event["action"] == "fault" and time < event["at"] + event["length"]:
                bus = self.index[event["element"]]
                y[bus, bus] += 1 / (complex(event.get("r", 0), event.get("x", 0)) or 1e-10)
        return np.linalg.inv(y)[:, self.at]

    def limited(self, state):
        state[7] = np.minimum(np.maximum(state[7], self.avr.efd_min), self.avr.efd_max)
        state[11] = np.minimum(np.maximum(state[11], self.gov.v_min), self.gov.v_max)
        return state

    def solve(self, state, impedance):
        """Return the derivatives, the bus voltages and Tm."""
        m, avr, pss, gov = self.m, self.avr, self.pss, self.gov
        delta, w, eq, ed, fd, fq, lag, efd, washout, one, two, valve, turbine = self.limited(state)
        gd, gq = (m.xd2 - m.xl) / (m.xd1 - m.xl), (m.xq2 - m.xl) / (m.xq1 - m.xl)
        hd, hq = (1 - gd) / (m.xd1 - m.xl), (1 - gq) / (m.xq1 - m.xl)
        inner = gq * ed + (1 - gq) * fq + 1j * (gd * eq + (1 - gd) * fd)
        to_rotor = 1j * np.exp(-1j * delta)
        buses = impedance @ (inner / to_rotor * m.s_mva / 100 / (1j * m.xd2))
        v = buses[self.at] * to_rotor
        i = (inner - v) / (1j * m.xd2)
        washed = pss.kp * (w - washout) / pss.tw_s
        led = one + pss.t1_s / pss.t2_s * (washed - one)
        vs = np.minimum(np.maximum(two + pss.t3_s / pss.t4_s * (led - two), pss.vs_min), pss.vs_max)
        error = self.vref - abs(v) + vs
        tm = turbine + gov.t2_s / gov.t3_s * (valve - turbine)
        derivatives = [
            100 * np.pi * w,
            (tm - v.real * i.real - v.imag * i.imag) / (2 * m.h_s),
            (efd - eq - (m.xd - m.xd1) * (gd * i.real + hd * (eq - fd))) / m.td01_s,
            (-ed + (m.xq - m.xq1) * (gq * i.imag - hq * (ed - fq))) / m.tq01_s,
            (eq - fd - (m.xd1 - m.xl) * i.real) / m.td02_s,
            (ed - fq + (m.xq1 - m.xl) * i.imag) / m.tq02_s,
            (error - lag) / avr.tb_s,
            (avr.k * (lag + avr.ta_s / avr.tb_s * (error - lag)) - efd) / avr.te_s,
            (w - washout) / pss.tw_s,
            (washed - one) / pss.t2_s,
            (led - two) / pss.t4_s,
            (self.tm0 - w / gov.r - valve) / gov.t1_s,
            (valve - turbine) / gov.t3_s,
        ]
        return np.array(derivatives), buses, tm

    def run(self, events, times, step):
        """Return the signals at these times, each just before any event at that instant."""
        changes = {round(e["at"] + e.get("length", 0) * end, 9) for e in events for end in (0, 1)}
        times = np.round(times, 9)
        state, now, rows = self.start.copy(), 0.0, []
        impedance = self.impedance(events, 0.0)
        for stop in sorted(time for time in {*times, *changes} if time <= times[-1]):
            count = int(np.ceil((stop - now) / step - 1e-6))
            for _ in range(count):
                state = self.stepped(state, impedance, (stop - now) / count)
            now = stop
            if now in times:
                _, buses, tm = self.solve(state, impedance)
                rows.append(np.concatenate([*state[[0, 1, 2, 3, 7]], tm, abs(buses)]))
            if now in changes:
                impedance = self.impedance(events, now + 1e-9)
        names = [f"gen.{name}.{quantity}" for quantity in QUANTITIES for name in self.m.gen]
        return pd.DataFrame(rows, columns=names + [f"bus.{bus}.vm" for bus in self.index])

    def stepped(self, state, impedance, dt):
        k1 = self.solve(state, impedance)[0]
        k2 = self.solve(state + dt / 2 * k1, impedance)[0]
        k3 = self.solve(state + dt / 2 * k2, impedance)[0]
        k4 = self.solve(state + dt * k3, impedance)[0]
        return self.limited(state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
