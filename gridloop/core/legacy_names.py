"""Where the modules, classes and functions of release 0.1 are now. `legacy` serves them from here.

Paths are relative to the package `gridloop`.
"""

from typing import NamedTuple


class Name(NamedTuple):
    """What a class, function or constant is called now."""

    name: str
    module: str | None = None
    """Set if it did not move with the rest of its module."""
    parameters: dict[str, str] = {}
    """For a function, the present name of each parameter that had another."""


class Module(NamedTuple):
    """Where a module is now, and those of its names that have changed."""

    path: str
    names: dict[str, Name] = {}


LEGACY = {
    "estimators.ac_fit": Module("estimators.grid.ac_fit"),
    "estimators.acdc_kalman": Module("estimators.acdc.kalman"),
    "estimators.acdc_rows": Module(
        "estimators.acdc.linear_problem",
        {"AcDcRows": Name("LinearProblem"), "Readings": Name("WeightedRows")},
    ),
    "estimators.acdc_tracker": Module("estimators.acdc.tracker"),
    "estimators.acdc_wls": Module("estimators.acdc.wls"),
    "estimators.arrivals": Module("estimators.send_on_delta.arrivals"),
    "estimators.battery_ekf": Module(
        "estimators.battery.ekf", {"starting_belief": Name("initial_estimate")}
    ),
    "estimators.battery_meters": Module("estimators.battery.meters"),
    "estimators.battery_tracker": Module("estimators.battery.tracker"),
    "estimators.charge_bank": Module(
        "estimators.battery.soc_filter_bank",
        {"ChargeBank": Name("SocFilterBank"), "Doubts": Name("BatteryUncertainty")},
    ),
    "estimators.evidence": Module(
        "estimators.send_on_delta.event_history", {"Evidence": Name("EventHistory")}
    ),
    "estimators.failures": Module(
        "estimators.failures", {"dark_buses": Name("unobservable_buses")}
    ),
    "estimators.gain": Module("estimators.numerics.gain_matrix"),
    "estimators.holistic": Module("estimators.battery.holistic"),
    "estimators.holistic_tracker": Module("estimators.battery.holistic_tracker"),
    "estimators.iterated": Module("estimators.numerics.iterated_ekf"),
    "estimators.kalman": Module(
        "estimators.numerics.kalman",
        {
            "predicted": Name("predict", parameters={"motion": "dynamics"}),
            "Update": Name("KalmanUpdate"),
            "root_update": Name("potter_update"),
        },
    ),
    "estimators.ladders": Module(
        "estimators.numerics.imm_noise",
        {
            "climbing": Name("mode_transition_matrix", parameters={"rungs": "modes"}),
            "trend_noise": Name("level_trend_noise", parameters={"ladder": "intensities"}),
        },
    ),
    "estimators.level_filter": Module(
        "estimators.numerics.level_trend_imm", {"LevelFilter": Name("LevelTrendImm")}
    ),
    "estimators.linear_wls": Module("estimators.pmu.linear_wls"),
    "estimators.pece": Module(
        "estimators.numerics.pece", {"Innovations": Name("InnovationWindow")}
    ),
    "estimators.phasor_fit": Module("estimators.pmu.phasor_fit", {"Fit": Name("PhasorFit")}),
    "estimators.pmu_kalman": Module("estimators.pmu.kalman"),
    "estimators.pmu_tracker": Module("estimators.pmu.tracker"),
    "estimators.pocs": Module("estimators.numerics.pocs"),
    "estimators.residuals": Module(
        "estimators.numerics.bad_data", {"largest": Name("largest_residual")}
    ),
    "estimators.roots": Module("estimators.numerics.covariance_roots"),
    "estimators.site_fit": Module(
        "estimators.battery.joint_fit",
        {"SiteFit": Name("JointFit"), "SiteEstimate": Name("JointEstimate")},
    ),
    "estimators.snapshot_cleaner": Module(
        "estimators.pmu.snapshot_cleaner", {"Cleaned": Name("CleanedSnapshot")}
    ),
    "estimators.sod_kalman": Module("estimators.send_on_delta.kalman"),
    "estimators.sod_tracker": Module("estimators.send_on_delta.tracker"),
    "estimators.stretches": Module(
        "estimators.numerics.multistep_kalman",
        {"Stretch": Name("MultiStepMap"), "Stretches": Name("MultiStepKalman")},
    ),
    "estimators.switching": Module(
        "estimators.numerics.imm",
        {"Belief": Name("ImmState"), "Hypotheses": Name("BadDataHypotheses")},
    ),
    "estimators.wls": Module("estimators.grid.wls"),
    "estimators.wtg_motion": Module(
        "estimators.wtg.motion",
        {
            "ElectricalMotion": Name("ElectricalProcessModel"),
            "MechanicalMotion": Name("MechanicalProcessModel"),
        },
    ),
    "estimators.wtg_tracker": Module("estimators.wtg.tracker"),
    "estimators.wtg_wls": Module("estimators.wtg.wls"),
    "hil.boards.book": Module("hil.boards.inventory"),
    "hil.boards.checkup": Module("hil.check_board"),
    "models.ac": Module("models.grid.equations", {"Point": Name("Evaluation")}),
    "models.acdc": Module(
        "models.acdc.model",
        {
            "ConverterData": Name("ConverterData", "models.acdc.circuit"),
            "or_nominal": Name("modulation_or_nominal"),
            "by_bus": Name("merge_states_by_bus"),
        },
    ),
    "models.batteries": Module("models.battery.standalone"),
    "models.battery": Module("models.battery.cell", {"BatteryBelief": Name("BatteryModelData")}),
    "models.battery_grid": Module(
        "models.battery.with_grid",
        {"SystemBelief": Name("SystemModelData"), "DYNAMIC": Name("DYNAMIC_STATES")},
    ),
    "models.converters": Module("models.battery.converters", {"passed_on": Name("power_ratio")}),
    "models.ge15": Module("models.wtg.ge15"),
    "models.grid": Module("models.grid.model"),
    "models.meters": Module("models.grid.measurements", {"Meters": Name("Measurements")}),
    "models.network": Module("models.grid.admittance"),
    "models.vsc": Module(
        "models.acdc.vsc",
        {"POSITIVE": Name("POSITIVE_SEQUENCE"), "ROTATION": Name("BALANCED_PHASORS")},
    ),
    "models.wtg": Module("models.wtg.model"),
    "network.c37118.frames": Module("network.c37118.frames", {"Kind": Name("FrameType")}),
    "network.captures": Module("network.c37118.pcap"),
    "network.delay": Module("network.link_models.delay"),
    "network.lorawan": Module("network.link_models.lorawan"),
    "network.modbus": Module("network.modbus.stream"),
    "network.modbus_tcp": Module("network.modbus.tcp"),
    "network.wifi": Module("network.link_models.wifi"),
    "plants.acdc": Module("plants.acdc.plant"),
    "plants.acdc_flow": Module("plants.acdc.power_flow", {"AcDcFlow": Name("AcDcPowerFlow")}),
    "plants.acdc_options": Module("plants.acdc.options"),
    "plants.acdc_signals": Module("plants.acdc.signals"),
    "plants.battery_system": Module(
        "plants.grid.battery_system",
        {"Transformer": Name("Transformer", "plants.grid.battery_options")},
    ),
    "plants.cadence": Module(
        "plants.recordings.sample_rate",
        {"Cadence": Name("SampleRate"), "cadence_of": Name("sample_rate_of")},
    ),
    "plants.cases": Module("plants.grid.cases"),
    "plants.cases.case": Module("plants.grid.cases.case", {"named": Name("name_branches")}),
    "plants.cases.files": Module("plants.grid.cases.files"),
    "plants.cases.matlab": Module("plants.grid.cases.matlab"),
    "plants.cases.matpower": Module("plants.grid.cases.matpower"),
    "plants.cases.pandapower_branches": Module("plants.grid.cases.pandapower_branches"),
    "plants.cases.pandapower_json": Module("plants.grid.cases.pandapower_json"),
    "plants.dynamic_grid": Module(
        "plants.grid.electromechanical", {"DynamicGrid": Name("ElectromechanicalGrid")}
    ),
    "plants.grid": Module("plants.grid.user_grid"),
    "plants.grid_events": Module(
        "plants.grid.events", {"unforeseen_load": Name("zero_injection_warning")}
    ),
    "plants.grid_signals": Module("plants.grid.signals"),
    "plants.headers": Module("plants.recordings.headers", {"table_in": Name("find_table")}),
    "plants.ieee33": Module("plants.grid.ieee33"),
    "plants.injections": Module("plants.grid.injections"),
    "plants.load_noise": Module("plants.inputs.load_noise"),
    "plants.machines": Module(
        "plants.grid.machines",
        {"BOOST": Name("STABILISER_SIGNAL"), "SLIP": Name("SPEED_DEVIATION")},
    ),
    "plants.nordic": Module("plants.grid.nordic"),
    "plants.power_flow": Module("plants.grid.power_flow"),
    "plants.profiles": Module("plants.inputs.profiles"),
    "plants.recordings": Module(
        "plants.recordings.reader", {"Measured": Name("TimedTable"), "gaps": Name("gap_warnings")}
    ),
    "plants.regulation": Module("plants.grid.voltage_control"),
    "plants.sheets": Module("plants.recordings.sheets"),
    "plants.sources": Module(
        "plants.input_file", {"Source": Name("InputFile"), "blaming": Name("errors_at_option")}
    ),
    "plants.steady_grid": Module(
        "plants.grid.quasi_static",
        {"SteadyGrid": Name("QuasiStaticGrid"), "SteadyGridOptions": Name("QuasiStaticOptions")},
    ),
    "plants.table_files": Module("plants.recordings.formats"),
    "plants.tables": Module("plants.recordings.tables"),
    "plants.timestamps": Module(
        "plants.recordings.timestamps", {"is_moment": Name("is_timestamp")}
    ),
    "plants.wtg": Module("plants.wtg.plant"),
    "plants.wtg_drive": Module("plants.wtg.controls"),
    "plants.wtg_grid": Module("plants.wtg.grid_connection"),
    "results.manifest": Module("results.storage.manifest"),
    "scenarios.papers.claims": Module("scenarios.papers.base"),
    "sensors.adaptation": Module("sensors.iot.adaptation", {"Adaptive": Name("AdaptiveOptions")}),
    "sensors.broker": Module("sensors.iot.broker", {"Authority": Name("CertificateAuthority")}),
    "sensors.consensus": Module("sensors.iot.consensus"),
    "sensors.nodes": Module("sensors.iot.nodes"),
}
