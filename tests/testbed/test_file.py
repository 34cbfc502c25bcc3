import unicodedata

import pytest
from rig import write_testbed

from ecomobifog.solver import InputError
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import Broker, Impairment

CLEAN = """apps = ["sound"]
[stream]
deadline = 0.3
[nodes.téléphone]
tier = "mobile"
[nodes.fog]
tier = "fog"
broker = "mqtts://fog.local"
power = { idle = 220 }
[nodes.cloud]
tier = "cloud"
broker = "mqtt://[::1]:1999"
[[links]]
between = ["fog", "téléphone"]
max_up = 8000000
""".replace("nodes.téléphone", 'nodes."téléphone"')


def load(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "testbed.toml").write_bytes(text.encode(encoding))
    return load_testbed(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (unicodedata.normalize("NFD", CLEAN), "utf-8"),
        (
            CLEAN.replace("0.3", '"300 ms"').replace("8000000", '"8 Mbit/s"').replace("220", '"220 W"'),
            "utf-8",
        ),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding) == load(tmp_path, CLEAN)


def test_a_cluster_is_the_same_in_any_order_and_a_list_of_one_is_an_address(tmp_path):
    text = CLEAN.replace('"mqtts://fog.local"', '["mqtt://a", "mqtt://[::1]"]')
    fog, cloud = load(tmp_path, text.replace('"mqtt://[::1]:1999"', '["mqtt://[::1]", "mqtt://a"]')).servers
    assert {fog.broker} == {cloud.broker} == {Broker.parse(str(fog.broker))}
    assert [member.host for member in cloud.broker.members] == ["::1", "a"]
    assert (cloud.start_broker, cloud.broker.loopback) == (False, False)
    assert load(tmp_path, CLEAN.replace('"mqtts://fog.local"', '["mqtts://fog.local"]')) == load(
        tmp_path, CLEAN
    )


def test_a_fog_dials_the_cloud_and_never_the_reverse(tmp_path):
    testbed = load(tmp_path, CLEAN)
    dials = {name: [s.name for s in testbed.dialled_by(node)] for name, node in testbed.nodes.items()}
    assert dials == {"téléphone": ["fog", "cloud"], "fog": ["cloud"], "cloud": []}
    assert testbed.link("téléphone", "fog").max_up_bps == 8e6


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("deadline", "dedline", "stream.dedline: unknown key; did you mean 'deadline'?"),
        ("0.3", "-1", "stream.deadline: -1 is negative"),
        ("0.3", "nan", "stream.deadline: nan is not a finite number"),
        ("0.3", '"3 W"', "'W' is not a valid unit here"),
        ('["fog", "tél', '["fogg", "tél', "links[0].between: 'fogg' is not a node; did you mean 'fog'?"),
        ("[nodes.cloud]", "[nodes.fog]", "a key or name is repeated"),
        (
            "mqtts://fog.local",
            "fog.local:1883",
            "nodes.fog.broker: 'fog.local:1883' is not a broker's address",
        ),
        ("mqtts://fog.local", "mqtts://me:secret@fog.local", "holds no user or password"),
        ('"mqtts://fog.local"', "[]", "nodes.fog.broker: lists 0 addresses; give 1 to 5"),
        ('"mqtts://fog.local"', str([f"mqtt://h{n}" for n in range(6)]), "lists 6 addresses"),
        ('"mqtts://fog.local"', '["mqtt://a", 1883]', "a list of text in quotes"),
        ('"mqtts://fog.local"', '["mqtt://a", "mqtt://A:1883"]', "lists mqtt://a:1883 twice"),
        ('"mqtts://fog.local"', '["mqtt://a", "mqtts://b"]', "mixes mqtt:// and mqtts://"),
        ('"mqtts://fog.local"', '["mqtt://a", "mqtt://me:secret@b"]', "holds no user or password"),
        ("mqtts://fog.local", "mqtt://a, mqtt://b", "a cluster is a list"),
        ('"mqtts://fog.local"', '["mqtt://a", "mqtt://b"]\nstart_broker = true', "cannot start a cluster"),
        (
            '"mqtts://fog.local"',
            '["mqtt://a", "mqtt://[::1]:1999"]',
            "cloud.broker: shares mqtt://[::1]:1999",
        ),
        ("apps =", "version = 99\napps =", "format 99 is newer"),
        ('tier = "mobile"', 'tier = "mobile"\nmax_clones = 2', "is for a fog or a cloud"),
        ("max_up = 8000000", "delay = 20", "links[0].delay: 20 s each way is over the limit"),
        ("max_up = 8000000", 'delay = "5 ms"\njitter = "6 ms"', "links[0].jitter: is more than the delay"),
        ("max_up = 8000000", "loss = 1", "links[0].loss: would drop every packet"),
        ("max_up = 8000000", 'loss = "-1 %"', "links[0].loss: -1 % is negative"),
    ],
)
def test_bad_input_gets_one_line_with_the_file_the_key_and_the_cause(tmp_path, old, new, said):
    with pytest.raises(InputError) as caught:
        load(tmp_path, CLEAN.replace(old, new))
    assert str(caught.value).startswith(f"{tmp_path}/testbed.toml: ")
    assert said in str(caught.value)
    assert "\n" not in str(caught.value)
    assert "secret" not in str(caught.value)


def test_a_radio_and_a_backhaul_can_each_be_impaired(tmp_path):
    text = CLEAN + 'delay = "20 ms"\njitter = 0.002\n[[links]]\nbetween = ["fog", "cloud"]\nloss = "1.5 %"'
    testbed = load(tmp_path, text)
    assert testbed.link("téléphone", "fog").impairment == Impairment(0.02, 0.002, 0)
    assert testbed.link("cloud", "fog").impairment == Impairment(0, 0, 0.015)
    assert load(tmp_path, CLEAN + "delay = 0").link("téléphone", "fog").impairment is None


def test_a_default_radio_goes_to_the_links_that_name_none(tmp_path):
    testbed = load_testbed(
        write_testbed(tmp_path, "sound", links=[{"between": ["mobile", "fog"], "radio": "lte"}])
    )
    changed = testbed.with_default_radio(testbed.mobiles[0], "paper")
    assert [changed.link("mobile", server).radio for server in ("fog", "cloud")] == ["lte", "paper"]
    assert changed.link("fog", "cloud").radio is None


def test_a_floor_and_fixed_knobs_are_read_as_their_flags_take_them(tmp_path):
    keys = 'scheduling = "dataflow"\nquality = "90 %"\nknobs = { side = [64, 48], net = "small", jpeg = 0.5 }'
    stream = load(tmp_path, CLEAN.replace("deadline = 0.3", keys)).stream
    assert (stream.scheduling, stream.quality) == ("dataflow", pytest.approx(0.9))
    assert stream.knobs == {"side": "64x48", "net": "small", "jpeg": "0.5"}


@pytest.mark.parametrize("written", ["2 Wh", "2000 mWh", "7200 J", "7.2kJ"])
def test_a_battery_is_an_energy_in_any_of_its_units(tmp_path, written):
    testbed = load(tmp_path, CLEAN.replace('"mobile"', f'"mobile"\nbattery = "{written}"'))
    assert testbed.mobiles[0].battery_j == pytest.approx(7200)


@pytest.mark.parametrize(
    ("after", "line", "message"),
    [
        ("[stream]", "quality = 90", 'stream.quality: .* like 0.9, or a percentage like "90 %"'),
        ("[stream]", "quality = -0.1", "stream.quality: .* negative"),
        ("[stream]", "knobs = 3", "stream.knobs: must be a table"),
        ("[stream]", "knobs = { side = { a = 1 } }", "stream.knobs.side: must be one of that knob's values"),
        ('"mobile"', 'battery = "3000 mAh"', "multiply it by the voltage"),
        ('"mobile"', "battery = 10", "needs a unit"),
        ('"mobile"', 'battery = "10 W"', 'not a valid unit here; write it like "10 Wh"'),
        ('"mobile"', 'battery = "0 Wh"', "above zero"),
        ('tier = "fog"', 'battery = "10 Wh"', "is for a mobile"),
    ],
)
def test_a_bad_floor_knob_or_battery_is_refused_with_the_fix(tmp_path, after, line, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN.replace(after, f"{after}\n{line}"))
