"""The positions that grid files give their buses."""

import json
import math
from pathlib import Path

import pytest

from gridloop.plants.grid.cases.coordinates import on_one_scale
from gridloop.plants.grid.cases.pandapower_json import read_pandapower
from gridloop.plants.grid.cases.psse import read_psse
from tests.plants.grid.raw_text import raw_text


def table(*rows):
    columns = list(rows[0])
    data = [[row[column] for column in columns] for row in rows]
    frame = {"columns": columns, "index": list(range(len(rows))), "data": data}
    return {"_class": "DataFrame", "_object": json.dumps(frame)}


def read_network(**tables):
    network = {"sn_mva": 1, "f_hz": 50, "ext_grid": table({"bus": 0, "vm_pu": 1})} | tables
    Path("grid.json").write_text(json.dumps(network))
    return read_pandapower(Path("grid.json"))


def test_pandapower_3_has_points_and_busbars_and_bad_ones_count_as_missing():
    shapes = [
        '{"type": "Point", "coordinates": [1, 2]}',
        '{"type": "LineString", "coordinates": [[4, 0], [6, 0]]}',
        '{"type": "Point", "coordinates": [NaN, 1]}',
        '{"type": "Point", "coordinates": [1]}',
        "north",
        None,
    ]
    case = read_network(
        bus=table(*({"vn_kv": 20, "geo": shape} for shape in shapes)),
        sgen=table({"bus": 0, "p_mw": 1, "q_mvar": 0, "type": "PV"}),
    )
    assert case.positions == {"0": (1, 2), "1": (5, 0)}
    assert case.devices == {"generator": [], "pv": ["0"], "battery": []}


def test_pandapower_2_in_degrees_keeps_the_shape_of_the_map():
    points = [(10, 59.9), (10.4, 60.1), (0, 0), (None, 3)]
    case = read_network(
        bus=table(*[{"vn_kv": 20}] * 4), bus_geodata=table(*({"x": x, "y": y} for x, y in points))
    )
    (west, south), (east, north) = case.positions.values()
    # At 60 degrees north, a degree of longitude is half as long as one of latitude.
    assert (east - west, north - south) == pytest.approx((0.2, 0.2))


def test_metres_and_drawings_stay_and_the_date_line_parts_nothing():
    for points in ([(3.4e6, 5.3e6), (3.5e6, 5.4e6)], [(0, 0), (9.5, 80)], [(5, 50), (9, 60)]):
        positions = dict(zip("abc", points, strict=False))
        assert on_one_scale(positions) == positions
    (west, _), (east, _) = on_one_scale({"a": (179.5, -17), "b": (-178.5, -17)}).values()
    assert east - west == pytest.approx(2 * math.cos(math.radians(17)))


def test_psse_buses_stand_at_their_substations():
    pytest.importorskip("powerio")
    lines = ["1,'WEST',59.0,10.0,0.1", "1,'N1',1,1,1,0", "2,'N2',2,1,1,0", "0"]
    lines += ["1,2,'1','SWITCH',2,1,1,0.0001,0,0,0", "0", "2,2,'M','1'", "0"]
    lines += ["2,'NOWHERE',0,0,0.1", "1,'N1',4,1,1,0", "0", "0", "0"]
    lines += ["3,'EAST',61.0,14.0,0.1", "1,'N1',3,1,1,0", "0", "0", "0"]
    Path("grid.raw").write_text(raw_text(35, substation=lines))
    positions = read_psse(Path("grid.raw")).positions
    assert list(positions) == ["1", "2", "3"]
    assert [*positions["2"], *positions["3"]] == pytest.approx([5, 59, 7, 61])
