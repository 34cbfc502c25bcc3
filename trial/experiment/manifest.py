"""manifest.json: what was asked for, of which hosts, and where each energy figure came from."""

import hashlib
import json
import platform
import time
from dataclasses import asdict, dataclass, field

from ecomobifog import __version__
from ecomobifog.common.addresses import without_passwords
from ecomobifog.common.config import read_text, read_toml
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import write_whole
from ecomobifog.common.typed import OMIT_DEFAULT, Plain, unstructure
from ecomobifog.results.reader import checked, read_json
from ecomobifog.results.schema.nodes import HostRecord, MeterRecord, OfferRecord
from ecomobifog.results.schema.plans import LinkPowerRecord
from ecomobifog.testbed.power import PAPER
from ecomobifog.trial.experiment.design import Case, Method, Slot, Trial
from ecomobifog.trial.experiment.folder import MANIFEST, VERSION, Folder

# A host may come back from a crash at another address, and is still the same host.
_ADDRESS_KEYS = ("broker", "ssh")


@dataclass(frozen=True, kw_only=True)
class Design:
    """All that must stay the same for runs to belong together."""

    name: str
    lab_use: str | None
    mobile: str
    testbed: Plain  # the user's file, without its addresses and security
    method: Method
    cases: list[Case]
    strategies: list[str]
    app_versions: dict[str, str]
    inputs: dict[str, str]
    scenarios: dict[str, str]  # a hash of each
    schedule: list[Slot]
    policy_versions: dict[str, str] = field(default_factory=dict)
    placements: dict[str, str] = field(default_factory=dict)
    simulated: bool = False


@dataclass(frozen=True, kw_only=True)
class Software:
    ecomobifog: str = __version__
    python: str = platform.python_version()


@dataclass(kw_only=True)
class TrialStart:
    """Each time that the trial began or resumed."""

    unix_s: float
    software: Software
    doctor: Plain | None = None  # all that `doctor --json` printed


@dataclass(frozen=True, kw_only=True)
class BenchLogRecord:
    file: str
    covers: str
    offset_s: float
    column: str | None
    volts: float | None
    zone: str | None
    measured: bool = True
    # Which columns and units were read, in words.
    read: str | None = None


@dataclass(frozen=True, kw_only=True)
class NodeOverview(OfferRecord):
    """What all the runs together learnt of a node."""

    host: HostRecord | None = field(default=None, metadata=OMIT_DEFAULT)
    meter: MeterRecord | None
    clock_error_s: float | None  # the largest


@dataclass(frozen=True, kw_only=True)
class EnergySource:
    """A power model, with the source of each of its `numbers`, or a meter, with what it `covers`."""

    node: str
    energy_source: str
    by: str
    numbers: dict[str, str] | None = field(default=None, metadata=OMIT_DEFAULT)
    covers: str | None = field(default=None, metadata=OMIT_DEFAULT)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    version: int = VERSION
    name: str
    software: Software
    created_unix_s: float
    seed: int
    trial_file: str
    design: Design
    starts: list[TrialStart]
    bench_logs: dict[str, BenchLogRecord]
    # The rest are absent until a run has finished.
    runs_planned: int | None = field(default=None, metadata=OMIT_DEFAULT)
    runs_finished: int | None = field(default=None, metadata=OMIT_DEFAULT)
    nodes: dict[str, NodeOverview] | None = field(default=None, metadata=OMIT_DEFAULT)
    link_power: list[LinkPowerRecord] | None = field(default=None, metadata=OMIT_DEFAULT)
    energy_sources: list[EnergySource] | None = field(default=None, metadata=OMIT_DEFAULT)
    # For links that name no radio. A trial that release 3aeca13 began goes on with the radios that it had.
    default_radio: str | None = PAPER


def read_manifest(folder: Folder) -> Manifest:
    fields = read_json(path := folder.path / MANIFEST, VERSION)
    if not isinstance(fields.get("design"), dict):
        raise InputError(f"{folder.path}: has a {MANIFEST} that is no trial's; choose another folder")
    return checked(fields, Manifest, path)


def open_manifest(folder: Folder, trial: Trial) -> Manifest:
    """This trial's, which is new unless it has begun here. Raises InputError if anything else has."""
    design = _design(trial)
    if (folder.path / MANIFEST).exists():
        found = read_manifest(folder)
        if not (
            changed := [key for key, value in vars(design).items() if value != getattr(found.design, key)]
        ):
            return found
        if folder.has_begun() and "simulated" in changed:
            raise InputError(
                f"{folder.path}: holds a {'simulated' if found.design.simulated else 'real'} trial, "
                "and real and simulated runs are never averaged; choose another folder with --out"
            )
        if folder.has_begun():
            raise InputError(
                f"{folder.path}: holds another trial, which differs in its {changed[0].replace('_', ' ')}; "
                "choose another folder with --out, or undo the change to resume"
            )
        folder.forget_checks()
    elif any(not path.name.startswith(".") and path.name != "lost+found" for path in folder.path.iterdir()):
        raise InputError(f"{folder.path}: holds files that are no trial's; choose an empty folder with --out")
    return Manifest(
        name=trial.name,
        default_radio=None,
        software=Software(),
        created_unix_s=time.time(),
        seed=trial.method.seed,
        trial_file=without_passwords(read_text(trial.path)),
        design=design,
        starts=[],
        bench_logs={},
    )


def save_manifest(folder: Folder, manifest: Manifest) -> None:
    write_whole(
        folder.path / MANIFEST, json.dumps(unstructure(manifest), indent=1, ensure_ascii=False) + "\n"
    )


def _without_later_defaults(fields: list[tuple[str, object]]) -> dict[str, object]:
    """A scenario that release 3aeca13 could run keeps its digest, so that its trial can resume."""
    return {name: value for name, value in fields if (name, value) != ("peer", None)}


def _design(trial: Trial) -> Design:
    testbed = dict(read_toml(trial.testbed.path).values)
    testbed.pop("security", None)
    if given := testbed.get("stream", {}).get("input"):
        testbed["stream"]["input"] = without_passwords(given)
    for node in testbed["nodes"].values():
        for key in _ADDRESS_KEYS:
            node.pop(key, None)
    scripts = {
        name: json.dumps(asdict(scenario, dict_factory=_without_later_defaults)).encode()
        for name, scenario in trial.scenarios.items()
    }
    return Design(
        name=trial.name,
        lab_use="namespaces" if trial.netns else "loopback" if trial.lab else None,
        mobile=trial.mobile,
        testbed=json.loads(json.dumps(testbed, default=str)),  # as it will be read back
        method=trial.method,
        cases=list(trial.cases),
        strategies=list(trial.strategies),
        app_versions=dict(trial.app_versions),
        inputs={app: without_passwords(given) for app, given in trial.inputs.items()},
        scenarios={name: hashlib.sha256(script).hexdigest()[:16] for name, script in scripts.items()},
        schedule=trial.schedule(),
        policy_versions=dict(trial.policy_versions),
        placements=dict(trial.placements),
        simulated=trial.simulated,
    )
