"""What the reader assumes is checked, and each question has an answer that gives the right figure."""

import random

import pytest

from ecomobifog.agent.meters import energy_between, read_bench_log
from ecomobifog.agent.meters.bench_log import samples_and_source
from ecomobifog.common.errors import InputError
from ecomobifog.results.samples import mean_power
from ecomobifog.tables import text as text_module
from ecomobifog.tables.answers import Question, TableAnswers

NOON = 1_743_422_400  # 2025-03-31 12:00:00 UTC
MONSOON = "Time(ms),Main(mA),USB(mA),Main Voltage(V),USB Voltage(V),"
TEGRA = (
    "RAM 900/3964MB (lfb 9x4MB) SWAP 0/1982MB (cached 0MB) IRAM 0/252kB(lfb 252kB) CPU [5%@102,off] AO@36C "
)
CARBON = "timestamp,project_name,run_id,experiment_id,duration,emissions,cpu_power,energy_consumed,os"


def table(header, *rows, count=9):
    return "\n".join([header, *(row.format(n=n) for n in range(count) for row in rows)]) + "\n"


def listed(header, *rows):
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, volts=None, **answers):
        (tmp_path / "log").write_text(text)
        samples, source = samples_and_source(tmp_path / "log", TableAnswers(**answers), volts, relative=True)
        return mean_power(samples), source

    return read


ASKED = {
    "energy since the last row": (
        listed("time_s,energy_j", "0,7", "2,4", "4,8", "6,6"),
        "each_row",
        "since-last",
        (3, 6),
    ),
    "energy until the next row": (
        listed("time_s,energy_j", "0,4", "2,8", "4,4", "6,8"),
        "each_row",
        "until-next",
        (3, 8),
    ),
    "the same energy in each row": (table("time_s,energy_j", "{n},3"), "each_row", "until-next", (3, 9)),
    "energy that steps up once": (
        listed("time_s,energy_j", "0,1", "1,1", "2,5", "3,5"),
        "each_row",
        "until-next",
        (3, 4),
    ),
    "a short counter that is reset": (
        listed("time_s,energy_j", "0,10", "1,13", "2,16", "3,1", "4,4"),
        "each_row",
        "instant",
        (3, 3),
    ),
    "rows only on a change": (
        listed("time_s,power_w", "0,2", "70,12", "75,2", "95,12", "100,2"),
        "each_row",
        "until-next",
        (3, 100),
    ),
    "labelled rows": (table("time_s,what,power_w", "{n},hub,30", "{n},cam,3"), "channel", "cam", (3, 8)),
    "numbered rows, a moment apart": (
        table("time_s,slot,power_w", "{n}.0,0,30", "{n}.3,1,3", "{n}.6,2,9"),
        "channel",
        "1",
        (3, 8),
    ),
    "channels at different rates": (
        table("time_s,what,power_w", *(f"{{n}}.{k},cam,3" for k in range(10)), "{n}.95,hub,30"),
        "channel",
        "cam",
        (3, 8.9),
    ),
    "one channel after the other": (
        table("time_s,entity_id,power_w", "{n},hub,30", count=300) + table("", "{n},cam,3"),
        "channel",
        "cam",
        (3, 8),
    ),
    "two columns of labels": (
        table("time_s,host,rail,power_w", "{n},a,in,9", "{n},a,cpu,1", "{n},b,in,3", "{n},b,cpu,2"),
        "channel",
        "b & in",
        (3, 8),
    ),
    "rows with no labels": (table("time_s,power_w", "{n},30", "{n},3"), "channel", "2", (3, 8)),
    "labels that are no channels": (
        table("time_s,step,power_w", "{n}.0,send,3", "{n}.5,wait,3"),
        "channel",
        "all",
        (3, 8.5),
    ),
    "an unused first channel": (table(MONSOON, "{n},0.0001,600,4,5,"), "column", "USB(mA)", (3, 8)),
    "power on an unused channel": (
        table("time_s,Main Power (mW),USB Current (mA),USB Voltage (V)", "{n},0.0002,600,5"),
        "column",
        "3",
        (3, 8),
    ),
    "a total with no unit beside a part": (
        table("time_s,TotalPower,CPU Power (W)", "{n},9,3"),
        "column",
        "3",
        (3, 8),
    ),
    "a rising energy for each interval": (
        listed("time_s,Interval energy (J)", "0,1", "1,2", "2,4"),
        "each_row",
        "since-last",
        (3, 2),
    ),
    "labels beside readings that follow them": (
        table("time_s,index,power_w,heat", "{n},0,30,70", "{n},1,3,30", count=150) + "150,1,3,31\n",
        "channel",
        "1",
        (3, 150),
    ),
    "two live channels": (table(MONSOON, "{n},500,200,4,5,"), "column", "Main(mA) + USB(mA)", (3, 8)),
    "another channel's voltage": (
        table("Time(ms),USB(mA),Main Voltage(V),", "{n},600,4,"),
        "volts",
        5,
        (3, 8),
    ),
    "power with no unit": (table("time_s,U (V),I (A),P", "{n},12,1,3000"), "unit", "mW", (3, 8)),
    "mains with no power factor": (
        listed("time_s,U (V),I (A),Energy (J)", "0,230,0.1,0", "2,230,0.1,6"),
        "column",
        "Energy (J)",
        (3, 2),
    ),
    "a Jetson with no input rail": (
        table("", "03-04-2025 10:00:0{n} " + TEGRA + "VDD_GPU_SOC 2000mW/9mW VDD_CPU_CV 1000mW/9mW"),
        "column",
        "VDD_GPU_SOC (mW) + VDD_CPU_CV (mW)",
        (3, 8),
    ),
    "a Jetson with no clock": (
        table("", TEGRA + "POM_5V_IN 3000/2500 POM_5V_GPU 0/0"),
        "time_unit",
        "500 ms",
        (3, 4),
    ),
    "two runs of CodeCarbon": (
        listed(
            CARBON,
            "2025-03-31T10:00:00,p,one,e,60,0,9,0.001,os",
            "2025-03-31T11:00:00,p,two,e,1200,0,9,0.001,os",
        ),
        "channel",
        "two",
        (3, 1200),
    ),
    "a spreadsheet's dates": (
        listed("Time,Power (W)", "45747.5,3", "45747.50025,3"),
        "time_unit",
        "days",
        (3, 21.6),
    ),
    "digits of a time of day": (
        listed("Time,Power (W)", "105959,3", "110000,3", "110001,3"),
        "time_unit",
        "%H%M%S",
        (3, 2),
    ),
    "minutes and seconds": (
        listed("Time,Power (W)", "00:59.5,3", "01:00.0,3"),
        "time_unit",
        "%M:%S.%f",
        (3, 0.5),
    ),
    "no leading zeros": (
        listed("Time,Power (W)", "2025-3-4 9:5:4.11,3", "2025-3-4 9:5:5.9,3"),
        "time_unit",
        "dates+ms",
        (3, 0.998),
    ),
}


@pytest.mark.parametrize("case", ASKED)
def test_a_doubt_is_a_question_whose_answer_gives_the_right_figure(read, case):
    text, key, answer, figure = ASKED[case]
    with pytest.raises(Question, match=f"set `{key}`"):
        read(text)
    assert read(text, **{key: answer})[0] == pytest.approx(figure)


CLEAR = {
    "a power factor": (table("time_s,Voltage (V),Current (A),Power Factor", "{n},120,0.05,0.5"), (3, 8)),
    "a power factor in percent": (table("time_s,U (V),I (A),PF (%)", "{n},120,0.05,50"), (3, 8)),
    "limits and peaks": (table("time_s,power.draw [W],power.limit [W],Max Power (W)", "{n},3,9,9"), (3, 8)),
    "a power mode": (table("time_s,power_mode,voltage_v,current_a", "{n},eco,6,0.5"), (3, 8)),
    "a Monsoon with one live channel": (table(MONSOON, "{n},750,0.002,4,5,"), (3, 8)),
    "one named channel": (table("time_s,device,power_w", "{n},cam,3"), (3, 8)),
    "a column that counts rows": (table("index,time_s,power_w", "{n},{n},3"), (3, 8)),
    "phases": (
        listed("time_s,phase,power_w", *(f"{n},{'busy' if n // 4 % 2 else 'idle'},3" for n in range(21))),
        (3, 20),
    ),
    "a counter that is logged as it moves": (
        listed("time_s,energy_j", "0,0", "1,9", "2,18", "3,27", "12,36"),
        (3, 12),
    ),
    "a counter that wraps": (listed("time_s,energy_j", *(f"{n},{3 * n % 60}" for n in range(40))), (3, 38)),
    "a Shelly Pro with one live phase": (
        listed("timestamp,a_total_act_energy,b_total_act_energy", f"{NOON},0.04,0", f"{NOON + 60},0.06,0"),
        (3, 120),
    ),
    "tegrastats": (
        table("", "03-04-2025 10:00:0{n} " + TEGRA + "VDD_GPU 9mW/9mW VIN 3000mW/9mW/9mW"),
        (3, 8),
    ),
    "one run of CodeCarbon": (listed(CARBON, "2025-03-31T11:00:00,p,one,e,1200,0,9,0.001,os"), (3, 1200)),
    "a duration before the time": (table("duration_ms,time_s,power_w", "7,{n},3"), (3, 8)),
    "midnight": (listed("Time,Power (W)", "23:59:58,3", "23:59:59,3", "00:00:00,3", "00:00:01,3"), (3, 3)),
    "jitter": (listed("time_s,power_w", *(f"{t},3" for t in (0, 0.1, 0.3, 0.2, 0.25, 0.4, 0.5))), (3, 0.5)),
}


@pytest.mark.parametrize("case", CLEAR)
def test_a_file_with_one_meaning_is_read_unasked(read, case):
    figure, source = read(CLEAR[case][0])
    assert (*figure, source.bad_rows) == pytest.approx((*CLEAR[case][1], 0))


def test_a_coarse_clock_and_a_noisy_load_are_no_channels(read):
    draw = random.Random(2)
    rows = (f"{n // 4},{draw.randint(20, 23)},{draw.uniform(2, 4)}" for n in range(800))
    assert read(listed("time_s,load,power_w", *rows))[0] == pytest.approx((3, 199), rel=0.03)


@pytest.mark.parametrize("block_characters", [40, 57, 2**18])
def test_jitter_loses_no_time_wherever_a_block_ends(read, monkeypatch, block_characters):
    monkeypatch.setattr(text_module, "BLOCK_CHARACTERS", block_characters)
    times_s = [n / 50 - 0.03 * (n % 7 in (3, 4)) for n in range(400)]
    assert read(listed("time_s,power_w", *(f"{at_s:.2f},3" for at_s in times_s)))[0][0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Time,Power", "2025033114000{n}"),
        ("Time,Power", "2025033114000{n}000"),
        ("Time,Power", "20250331_14000{n}"),
        ("Time,Power", "2025-03-31_14-00-0{n}"),
        ("Time,Power", "2025-3-31 14:0:{n}"),
        ("Time,Date,Power", "14:00:0{n},31/03/2025"),
        ("Date,Uhrzeit,Power", "20250331,14000{n}"),
        ("", "2025-03-31,14:00:0{n}"),
    ],
)
def test_a_clock_in_any_clear_form_is_placed_on_the_calendar(tmp_path, header, stamp):
    (tmp_path / "log").write_text(table(header, f"{stamp},3", count=3))
    samples = read_bench_log(tmp_path / "log", zone="Europe/Rome", unit="W", column=None if header else "3")
    assert samples == [(NOON, NOON + 1, 3, ""), (NOON + 1, NOON + 2, 3, "")]


def test_a_spreadsheets_dates_need_a_zone_to_be_aligned(tmp_path):
    (tmp_path / "log").write_text(listed("Time;Power (W)", "45747,58333333333;3", "45747,58334490741;3"))
    with pytest.raises(Question, match="set `zone`"):
        read_bench_log(tmp_path / "log", time_unit="days")
    assert read_bench_log(tmp_path / "log", time_unit="days", zone="Europe/Rome") == [(NOON, NOON + 1, 3, "")]


def test_powerjoulars_fraction_is_whole_milliseconds_even_where_the_rest_looks_padded(read):
    rows = ("2025-11-12 10:10:10.5,0.1,3,3,0", "2025-11-12 10:10:11.25,0.1,3,3,0")
    assert read(listed("Date,CPU Utilization,Total Power,CPU Power,GPU Power", *rows))[0] == pytest.approx(
        (3, 1.02)
    )


def test_a_shellys_row_covers_the_period_after_it_and_a_missing_row_is_a_gap(tmp_path):
    rows = (f"2025-03-31 12:{tens}0,{wh},0,229,231" for tens, wh in ((0, 1), (1, 2), (2, 3), (4, 4), (5, 5)))
    header = "Date/time UTC,Active energy Wh (2),Returned energy Wh (2),Min V,Max V"
    (tmp_path / "log").write_text(listed(header, *rows))
    samples = read_bench_log(tmp_path / "log")
    found = [energy_between(samples, NOON + 600 * n, NOON + 600 * (n + 1)) for n in range(6)]
    assert found == [3600, 7200, None, None, 14400, 18000]


@pytest.mark.parametrize(
    ("header", "row", "answers", "measured"),
    [
        (CARBON, "2025-03-31T10:00:0{n},p,one,e,{n},0,3,0.00{n},os", {"column": "cpu_power"}, False),
        ("CPU Power,Date,CPU Utilization", "3,2025-03-31 10:00:0{n},1.0E-01", {}, False),
        ("time_s,Estimated power (W)", "{n},3", {}, False),
        ("time_s,power_w,CO2_emissions(kg)", "{n},3,0", {}, False),
        ("time_s,power_w,model_power_w,gpu_model", "{n},3,4,x", {"column": "power_w"}, True),
    ],
)
def test_an_estimate_is_measured_only_if_the_user_says_so(read, header, row, answers, measured):
    source = read(table(header, row), **answers)[1]
    assert (source.is_measured(None), source.is_measured(True)) == (measured, True)


@pytest.mark.parametrize(
    ("text", "answers", "message"),
    [
        (table("time_s,rail,power_w", "{n},a,1", "{n},b,2"), {"channel": "c"}, "no such channel.*'a', 'b'"),
        (table("time_s,power_w", "{n},1"), {"each_row": "often"}, "'often' is not known"),
        (table("time_s,power_w,energy_j", "{n},1,{n}"), {"column": "2 + 3"}, "different quantities"),
        (table("time,power_w", "{n},1"), {"time_unit": "%Q"}, "line 2: '0' is not a clear time"),
        (table("", TEGRA), {}, "no power rails"),
    ],
)
def test_a_wrong_answer_is_refused_with_the_cause(read, text, answers, message):
    with pytest.raises(InputError, match=message):
        read(text, **answers)
