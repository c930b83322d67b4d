import numpy as np
import pytest
from support.keyframe_walks import mapped, office_walk

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.results.g2o_file import optimize_file, write_graph

SQUARE = [f"EDGE_SE2 {k} {(k + 1) % 4} 1 0 1.5707963268 100 0 0 100 0 400" for k in range(4)]


def positions(path):
    rows = [line.split() for line in path.read_text().splitlines() if line.startswith("VERTEX")]
    return np.array([[float(word) for word in row[2 : 5 if "SE3" in row[0] else 4]] for row in rows])


def optimised(tmp_path, lines, **encoding):
    (tmp_path / "in.g2o").write_text("\n".join(lines), **encoding)
    return optimize_file(tmp_path / "in.g2o", tmp_path / "out.g2o"), positions(tmp_path / "out.g2o")


def test_a_graph_of_edges_alone_is_placed_and_a_false_closure_is_given_up(tmp_path):
    result, found = optimised(tmp_path, [*SQUARE, "EDGE_SE2 0 2 9 9 0 100 0 0 100 0 400"])
    assert np.allclose(found, [[0, 0], [1, 0], [1, 1], [0, 1]], atol=1e-6)
    assert (result.closures, result.rejected) == (2, 1)
    assert "# given up: EDGE_SE2 0 2" in (tmp_path / "out.g2o").read_text()


def test_a_fixed_vertex_stays_and_text_may_be_untidy(tmp_path):
    lines = ["# a square", "VERTEX_SE2\t2\t5\t5\t0\r", "", "FIX 2", *SQUARE, "VERTEX_SE2 70 3 3 0"]
    assert np.allclose(optimised(tmp_path, lines, encoding="utf-16")[1], [[6, 6], [5, 6], [5, 5], [6, 5], [3, 3]])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("EDGE_SE2 0 1 1 0", "takes 11 numbers"),
        ("VERTEX_SE2 a 0 0 0", "whole number"),
        ("VERTEX_SE2 0 nan 0 0", "not a usable number"),
        ("VERTEX_SE3:QUAT 9 0 0 0 0 0 0 1", "mixed"),
        ("VERTEX_XY 9 0 0", "not part of a pose graph"),
        ("EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", "itself"),
        ("EDGE_SE2 0 1 1 0 0 1 5 0 1 0 1", "positive semidefinite"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, words):
    with pytest.raises(PlaneslamError, match=f"line 5.*{words}"):
        optimised(tmp_path, [*SQUARE, line])
    assert not (tmp_path / "out.g2o").exists()


def test_random_words_give_an_error_or_a_finite_graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # one binding of g2o dumps a hopeless system into the working folder
    rng, words, outcomes = np.random.default_rng(0), ["0", "-1", "7", "1e300", "1e-300", "x", "", "FIX", "1e8"], set()
    for _ in range(150):
        rows = [line.split() for line in SQUARE]
        for _ in range(rng.integers(1, 4)):
            rows[rng.integers(4)][rng.integers(12)] = rng.choice(words)
        try:
            outcomes.add(bool(np.isfinite(optimised(tmp_path, map(" ".join, rows))[1]).all()))
        except PlaneslamError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_the_written_graph_is_at_its_optimum_with_g2os_half_angles(tmp_path):
    snapshot = mapped(office_walk("laser", bias=(0, 0, 0.0003))[0]).snapshot()
    write_graph(snapshot, tmp_path / "graph.g2o")
    result = optimize_file(tmp_path / "graph.g2o", tmp_path / "out.g2o")
    assert result.closures == snapshot.loop_closures > 0 and result.rejected == 0
    assert np.abs(positions(tmp_path / "out.g2o") - snapshot.poses[:, :3, 3]).max() < 0.01
    first_edge = next(line for line in (tmp_path / "graph.g2o").read_text().splitlines() if line.startswith("EDGE"))
    assert float(first_edge.split()[-1]) == pytest.approx(4 * snapshot.edges[0].information[5, 5])


@pytest.mark.thorough
def test_the_sphere_reaches_its_published_optimum(tmp_path, data):
    result = optimize_file(data / "graphs/sphere2500.g2o", tmp_path / "out.g2o")
    assert result.rejected == 0 and result.chi2 == pytest.approx(727.15, abs=0.05)


@pytest.mark.parametrize(("name", "metres"), [("intel", 0.05), ("parking-garage", 0.1)])
@pytest.mark.thorough
def test_false_closures_do_not_move_a_real_graph(tmp_path, data, name, metres):
    lines, rng = (data / f"graphs/{name}.g2o").read_text().splitlines(), np.random.default_rng(5)
    clean = optimised(tmp_path, lines)[1]
    edges = [line.split() for line in lines if line.startswith("EDGE")]
    for row in rng.integers(len(edges), size=100):
        first = rng.integers(len(clean) - 300)
        lines.append(" ".join([edges[row][0], str(first), str(rng.integers(first + 2, len(clean))), *edges[row][3:]]))
    result, found = optimised(tmp_path, lines)
    assert result.rejected >= 97 and np.sqrt(((found - clean) ** 2).sum(1).mean()) < metres
