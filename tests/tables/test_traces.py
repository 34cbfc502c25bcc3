import json

import pytest

from ecomobifog.common.errors import InputError
from ecomobifog.tables.answers import TableAnswers
from ecomobifog.tables.traces import read_trace


@pytest.fixture
def read(tmp_path):
    def read(text, **answers):
        (tmp_path / "t").write_text(text, encoding="utf-16")
        return read_trace(tmp_path / "t", TableAnswers(**answers))

    return read


def interval(start, end, rate, **more):
    return {
        "streams": [],
        "sum": {"start": start, "end": end, "bits_per_second": rate, "omitted": False} | more,
    }


INTERVALS = [
    interval(0, 1, 9, omitted=True),
    interval(0, 2, 1.5e6),
    interval(2, 4, 3e6),
    interval(4, 4.04, 0),
]
EVENTS = [{"event": "start", "data": {}}, *({"event": "interval", "data": each} for each in INTERVALS)]


@pytest.mark.parametrize(
    ("text", "answers"),
    [
        ("time (s),rate (Mbit/s)\n0,1.5\n2,3\n", {}),
        ("A walk\n\nRate [kbit/s];Time [ms]\r\n1500,0;1000\r\n3000;3000\r\n;\r\n", {}),
        ("time (s);rate (kbit/s)\n0,5;1.500\n2,5;3.000\n", {}),
        ('time (s),rate (kbit/s)\n0.5,"1,500"\n2.5,"3,000"\n', {}),
        ("TIME (S),RATE (MBIT/S)\n0,1.5\n2,3\n", {}),
        ("# time and rate of a walk\n5.0 1.5\n7.0   3\n", {"unit": "Mbit/s"}),
        ("when,how fast\n5,1.5\n7,3\n", {"unit": "Mbit/s"}),
        ("t_rel,place,rate_mbps\n5,hall,1.5\n7,yard,3\n", {}),
        ('"time_s","place","bandwidth_bps"\n0,"a\nhall",1.5e6\n2,yard,3e6\n', {}),
        ("0 s\t1.5 Mbit/s\n2000 ms\t375 kB/s\n", {}),
        (
            "time,rate_mbps\n01/02/2025 10:00:00 CDT,1\n01/02/2025 10:00:00 CDT,2\n01/02/2025 10:00:02 CDT,3",
            {},
        ),
        ("date,time (s),rate_mbps\n2025-02-01,0,1.5\n2025-02-01,2,3", {}),
        ("time,up_mbps,down_mbps\n1700000000000,9,1.5\n1700000002000,9,3\n", {"column": "down_mbps"}),
        ("n,at,rate_kbps\n1,0,1500\n2,2,3000\n", {"time_column": "at"}),
        (
            "Timestamp\tSpeed\tDL_bitrate\tUL_bitrate\n2024.12.31_23.59.59\t-\t1500\t7\n"
            "2025.01.01_00.00.00\t-\t-\t7\n2025.01.01_00.00.01\t-\t3000\t7\n",
            {},
        ),
        ("1600000002000 2400 51.1 3.7 375000 2000\n1600000002500 2900 51.1 3.7 187500 0500\n", {}),
        (json.dumps({"start": {}, "intervals": INTERVALS, "end": {}}, indent=1), {}),
        ("\n".join(map(json.dumps, EVENTS)) + '\n{"event": "en', {}),
    ],
)
def test_traces_are_read_as_people_and_tools_write_them(read, text, answers):
    assert read(text, **answers).points == [(0, 1.5e6), (2, 3e6)]


def test_a_first_row_with_no_rate_does_not_move_the_others(read):
    assert read("time_s,rate_bps\n7,-\n8,1\n9,2\n").points == [(1, 1), (2, 2)]


def test_mahimahis_packets_are_counted_for_each_second(read):
    stamps = [*range(4, 1001, 4), *sorted([*range(2001, 3201)] * 2)]
    trace = read("".join(f"{stamp}\n" for stamp in stamps))
    assert (trace.points, trace.length_s) == ([(0, 3e6), (1, 0), (2, pytest.approx(24e6))], 3.2)
    assert read("1\n").points == [(0, 12e6)]


@pytest.mark.parametrize("bad", ["2,fast", "2,-5", "soon,5", "90,5", "2,5,5"])
def test_a_bad_row_is_left_out_and_told(read, bad):
    trace = read(f"time_s,rate_bps\n0,1\n1,2\n{bad}\n3,4\n4,5\n")
    assert trace.points == [(0, 1), (1, 2), (3, 4), (4, 5)]
    assert "column 'rate_bps' in bps" in str(trace.source)
    assert "1 bad row at line 4" in str(trace.source)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,rate\n0,1\n1,2\n", "'rate' has no unit; set `unit`"),
        ("time,up_bps,down_bps\n0,1,1\n1,2,2\n", "set `column` to one of 'up_bps', 'down_bps'"),
        ("time,rate_bps\n5,1\n6,2\n1,1\n2,1\n3,1\n", "line 4: the time goes backwards"),
        ("time,rate_bps\n0,1,5\n1,2\n", "line 2: has more cells"),
        ("time,rate (furlongs)\n0,1\n1,2\n", "not a valid unit"),
        ("time,rate (MBPS)\n0,1\n1,2\n", "not a valid unit"),
        ("time,rate_bps\n0,1\n", "two or more lines"),
        ("time,rate_bps\n01/02/2025 23:59:59,1\n02/02/2025 00:00:00,2", "set `date_order`"),
        ("time,rate_bps\n2025-11-02 01:59:59 CDT,1\n2025-11-02 01:00:00 CST,2", "set `zone`"),
        ("1.5\n2.5\n", "one column"),
        ('{"intervals": [], "error": "unable to connect"}', "unable to connect"),
        ("time,rate_bps\n45000.5,1\n45000.50001,2\n", '"days" for a spreadsheet'),
    ],
)
def test_a_doubtful_trace_is_refused_with_the_fix(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def iperf_text(*lines):
    rows = (line.format(span) for span in ("  0.00-2.00 ", "  2.00-4.00 ") for line in lines)
    rates = iter(["1.50", "3.00"])
    return "".join(f"{row.replace('RATE', next(rates)) if 'RATE' in row else row}\n" for row in rows)


ONE_STREAM = "[  5] {}  sec   366 KBytes  RATE Mbits/sec    0   1.12 MBytes"
OTHER = "[  7] {}  sec   366 KBytes  9.00 Mbits/sec"
TOTALS = "- - - -\n[  5]   0.00-4.00   sec  1.07 MBytes  2.25 Mbits/sec    0             sender\n"
WHOLE = json.dumps({"start": {}, "intervals": INTERVALS, "end": {}}, indent=1) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "warning: some text\n" + WHOLE + "iperf3: interrupt - the client has terminated\n",
        WHOLE * 2,
        WHOLE.replace('"omitted": false', '"omitted": false, "lost_percent": -nan'),
        json.dumps({"intervals": [INTERVALS[0], interval(1.9999, 2, 1.5e6), INTERVALS[2]]}),
        iperf_text(ONE_STREAM) + TOTALS,
        iperf_text("Mon Mar 31 12:00:00 2025 title:  " + ONE_STREAM),
        iperf_text(OTHER, OTHER, ONE_STREAM.replace("  5]", "SUM]")) + TOTALS,
        iperf_text(OTHER + "  (omitted)") + iperf_text(ONE_STREAM),
        iperf_text(ONE_STREAM) + "Server output:\n" + iperf_text(OTHER) + "iperf Done.\n",
    ],
)
def test_iperf3s_output_is_read_among_whatever_else_it_printed(read, text):
    assert read(text).points == [(0, 1.5e6), (2, 3e6)]


def test_iperf3s_bytes_have_binary_prefixes(read):
    assert read(iperf_text(ONE_STREAM.replace("Mbits", "KBytes"))).points == [(0, 12288), (2, 24576)]


@pytest.mark.parametrize(
    ("text", "key", "answer"),
    [
        (iperf_text(OTHER) + TOTALS + iperf_text(ONE_STREAM), "channel", "2"),
        (iperf_text(OTHER.replace("]", "][TX-C]"), ONE_STREAM.replace("]", "][RX-C]")), "column", "RX"),
        (
            json.dumps({"intervals": [each | {"sum_bidir_reverse": each["sum"]} for each in INTERVALS]}),
            "column",
            "sum_bidir_reverse",
        ),
        ("time,link,rate_mbps\n0,up,9\n0,down,1.5\n2,up,9\n2,down,3\n", "channel", "down"),
    ],
)
def test_several_tests_directions_or_links_in_one_file_are_a_question(read, text, key, answer):
    with pytest.raises(InputError, match=f"set `{key}`"):
        read(text)
    assert read(text, **{key: answer}).points == [(0, 1.5e6), (2, 3e6)]
