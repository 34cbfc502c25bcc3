"""Hosts with a real systemd get 3aeca13's bundles, and then today's over them.

The tests are steps, and run in order. `make test-systemd` runs them.
"""

import shutil
import zipfile

import pytest
from containers import wheels_for
from field_site import (
    PHONE,
    PHONE_STATE,
    PREFIX,
    STATE,
    booted_site,
    newest_run,
    stand_in_for_termux,
    wait_for_frames,
)
from promises import FIRST, losses, read_json
from waiting import wait_for

pytestmark = [pytest.mark.systemd, pytest.mark.release, pytest.mark.root, pytest.mark.timeout(1200)]

OLD, NEW = FIRST.python.with_name("ecomobifog"), "ecomobifog"
STREAM = "ecomobifog-stream@mobile"
PROFILE = FIRST.stored / "state/profiles/field/pi.json"
OWN_SETTINGS = '[Service]\nEnvironment="FLAGS=--deadline 900ms"\n'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with booted_site(tmp_path_factory.mktemp("desk")) as booted:
        yield booted


def deploy(site, release, *nodes, flags="--install", status=0):
    """Each release has its own folder of bundles, but they share the desk's testbed and credentials."""
    only = " ".join(f"--node {node}" for node in nodes)
    line = f"{release} deploy field/testbed.toml --out {bundle(site, release).parent} {only} {flags}"
    return site.at_desk(line, status)


def bundle(site, release, node="mobile"):
    return site.desk / ("old" if release == OLD else "new") / node


def stock_indexes(site, release):
    """The hosts have no network, so their pip is told of a folder in place of its index."""
    deploy(site, release, flags=">/dev/null")
    for host in site.hosts:
        wheels = wheels_for(bundle(site, release) / "requirements.txt")
        shutil.copytree(wheels, host.root / "srv/index", dirs_exist_ok=True)
        (host.root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/index\n")


def has_code_of(site, release, host, node="mobile", under="opt"):
    """Whether the node has each module of that release's wheel, and no other."""
    (packages,) = host.root.glob(f"{under}/ecomobifog/{node}/venv/lib/python*/site-packages")
    (path,) = bundle(site, release, node).glob("*.whl")
    with zipfile.ZipFile(path) as wheel:
        packed = {name: wheel.read(name) for name in wheel.namelist() if name.endswith(".py")}
    return packed == {
        str(f.relative_to(packages)): f.read_bytes() for f in packages.glob("ecomobifog/**/*.py")
    }


def belongings(site):
    """The hash, mode and owner of each credential, profile and stored result."""
    script = "for f in $(find {} -type f | sort); do sha256sum $f; stat -c '%a %U' $f; done"
    kept = [host.run(script.format("/opt/ecomobifog/*/credentials")) for host in site.hosts]
    return [*kept, site.pi.run(script.format(f"{STATE}/first {STATE}/profiles"))]


def test_the_first_release_streams(site):
    site.at_desk(f"{OLD} init field --mobile me@pi.local --fog me@fog.local --cloud me@cloud.example.org")
    app = site.desk / "field/app.py"
    text = app.read_text().replace("HOP = 1024, 8", "HOP = 1024, 64")
    app.write_text(text.replace("@app.task\n", '@app.task(on="fog")\n', 2))
    with (site.desk / "field/testbed.toml").open("a") as testbed:
        testbed.write(PHONE)
    stock_indexes(site, OLD)
    deploy(site, OLD, "cloud", "fog", "mobile")
    profiles = site.pi.root / STATE.lstrip("/") / "profiles/field"
    profiles.mkdir(parents=True)
    shutil.copy(PROFILE, profiles / "mobile.json")
    own = site.pi.root / f"etc/systemd/system/{STREAM}.service.d"
    own.mkdir()
    (own / "override.conf").write_text(OWN_SETTINGS)
    site.pi.run(f"systemctl stop {STREAM}; ecomobifog-mobile run --frames 3 --out first")
    old = newest_run(site.pi)
    site.pi.run(f"chown -R ecomobifog: {STATE}; systemctl daemon-reload; systemctl start {STREAM}")
    wait_for_frames(site.pi, old)
    assert has_code_of(site, OLD, site.pi)
    site.belongings = belongings(site)


def test_without_the_new_dependencies_an_upgrade_leaves_the_old_stream_running(site):
    before = site.pi.show(STREAM, "MainPID")
    assert "pip failed" in deploy(site, NEW, "mobile", status=1)
    assert site.pi.show(STREAM, "MainPID") == before
    assert has_code_of(site, OLD, site.pi)


def test_the_old_mobiles_run_goes_on_with_upgraded_servers(site):
    stock_indexes(site, NEW)
    table = newest_run(site.pi)
    deploy(site, NEW, "cloud", "fog")
    assert has_code_of(site, NEW, site.fog, "fog")
    assert has_code_of(site, NEW, site.cloud, "cloud")
    so_far = table.read_text().count(",fog,")
    wait_for(lambda: table.read_text().count(",fog,") >= so_far + 6, "frames on the upgraded fog", 120)
    assert newest_run(site.pi) == table


def test_the_upgraded_mobile_streams_with_all_that_it_had(site):
    old = newest_run(site.pi)
    deploy(site, NEW, "mobile")
    assert has_code_of(site, NEW, site.pi)
    fresh = wait_for_frames(site.pi, old)
    assert read_json(old.with_name("run.json"))["frames_done"] > 0
    assert belongings(site) == site.belongings
    site.pi.run(f"systemctl restart {STREAM}")
    result = read_json(fresh.with_name("run.json"))
    assert result["deadline_s"] == 0.9
    assert losses(read_json(PROFILE)["cpu"]["fitted"], result["nodes"]["mobile"]["power"]) == []
    assert "is installed already" in deploy(site, NEW, "mobile")


def test_the_old_bundle_rolls_the_mobile_back(site):
    old = newest_run(site.pi)
    deploy(site, OLD, "mobile")
    assert has_code_of(site, OLD, site.pi)
    wait_for_frames(site.pi, old)
    assert belongings(site) == site.belongings


def cut_short(site, release):
    """Installs, but fails just after pip has replaced the code, as a power cut might."""
    cp = site.pi.root / "usr/local/bin/cp"
    cp.write_text('#!/bin/sh\ncase $1 in *.whl) exit 1 ;; esac\nexec /bin/cp "$@"\n')
    cp.chmod(0o755)
    try:
        deploy(site, release, "mobile", status=1)
    finally:
        cp.unlink()
    assert has_code_of(site, release, site.pi)


def test_after_an_install_that_was_cut_short_no_script_meets_the_other_releases_code(site):
    cut_short(site, NEW)
    deploy(site, OLD, "mobile")
    assert has_code_of(site, OLD, site.pi)
    deploy(site, NEW, "mobile")
    cut_short(site, OLD)
    old = newest_run(site.pi)
    deploy(site, NEW, "mobile")
    assert has_code_of(site, NEW, site.pi)
    wait_for_frames(site.pi, old)


def test_a_phone_upgrades_with_pure_python_wheels_alone(site):
    stand_in_for_termux(site.pi)
    pure, under = site.desk / "pure", f"{PREFIX.lstrip('/')}/opt"
    pure.mkdir()
    for wheel in (site.pi.root / "srv/index").glob("*-none-any.whl"):
        shutil.copy(wheel, pure)
    (site.pi.root / "etc/pip.conf").unlink()
    deploy(site, OLD, "phone", flags=f"--install --wheels {pure}")
    old = wait_for_frames(site.pi, state=PHONE_STATE)
    deploy(site, NEW, "phone", flags=f"--install --wheels {pure}")
    assert has_code_of(site, NEW, site.pi, "phone", under)
    wait_for_frames(site.pi, old, state=PHONE_STATE)
    assert read_json(old.with_name("run.json"))["frames_done"] > 0
