"""Arranging rows of scores as tables: which columns there are, what stands side by side, and what is best."""

import math
from collections.abc import Sequence
from itertools import groupby

from ...utils import checks
from ..scoring.catalogue import Metric
from ..scoring.rows import Comparison, ImageScore, Row, metrics_of, rival_of
from .tables import Cell, Column, Table, figure_cell

#: What a wide table can put side by side, with its column in the long one.
SIDE_BY_SIDE = {"datasets": 0, "degradations": 1, "methods": 3}
_NAMES = [Column(title, holds_names=title != "scale") for title in ("dataset", "protocol", "scale", "method")]
_COSTS = {"weights": ".0f", "GFLOPs": ".3f", "peak MiB": ".1f"}
_TEST_TITLES = ("gain", "95% from", "95% to", "wins", "of", "p")
_SMALLEST_P = 0.001
_CHANNELS = {"rgb": "RGB", "luma": "luma", "rounded-luma": "rounded luma"}


def _name_cells(row: Row, image: ImageScore | None = None) -> list[Cell]:
    dataset = row.dataset if image is None else f"{row.dataset}/{image.name}"
    return [Cell(str(name)) for name in (dataset, *row.group[1:], row.title)]


def _score_cell(score: Row | ImageScore, metric: Metric, rivals: Sequence[Row]) -> Cell:
    """Figures are ranked as they are printed, so that two that look the same are marked the same."""
    figure = round(score.score(metric.name), metric.digits)
    figures = [round(rival.score(metric.name), metric.digits) for rival in rivals]
    figures = [other for other in figures if not math.isnan(other)]
    # The last of the field gets no mark.
    leaders = sorted(set(figures), reverse=bool(metric.higher_is_better))[: min(2, len(figures) - 1)]
    rank = leaders.index(figure) + 1 if figure in leaders and metric.higher_is_better is not None else 0
    return Cell(figure_cell(figure, f".{metric.digits}f"), rank)


def _cost_cells(row: Row, score: Row | ImageScore) -> list[Cell]:
    costs = row.weights, score.flops and score.flops / 1e9, score.memory and score.memory / 2**20
    return [Cell(figure_cell(cost, form)) for cost, form in zip(costs, _COSTS.values(), strict=True)]


def _comparison(row: Row, rows: Sequence[Row], against: str, metric: Metric) -> Comparison | None:
    rival = rival_of(row, rows, against)
    if rival is None or not all(metric.name in [own.name for own in each.metrics] for each in (row, rival)):
        return None
    return row.compare(rival, metric.name)


def _test_figures(test: Comparison | None, metric: Metric) -> list[Cell]:
    """Under the `_TEST_TITLES`, as plain numbers."""
    figures = (*test.gain, test.wins, test.originals, test.p) if test else (None,) * 6
    forms = [f"+.{metric.digits}f"] * 3 + ["d", "d", ".3g"]
    return [Cell(figure_cell(figure, form)) for figure, form in zip(figures, forms, strict=True)]


def _test_summary(test: Comparison | None, metric: Metric) -> list[Cell]:
    """The gain with its interval, the wins and p, for a reader."""
    if test is None:
        return [Cell("")] * 3
    reach = figure_cell(test.gain.high - test.gain.mean, f".{metric.digits}f")
    gain = figure_cell(test.gain.mean, f"+.{metric.digits}f") + f" +/- {reach}" * bool(reach)
    p = f"<{_SMALLEST_P}" if test.p < _SMALLEST_P else figure_cell(test.p, ".3f")
    return [Cell(gain), Cell("" if test.wins is None else f"{test.wins}/{test.originals}"), Cell(p)]


def _notes(rows: Sequence[Row]) -> list[str]:
    channels: dict[str, dict[str, None]] = {}
    for row in rows:
        if color := row.settings.get("protocol", {}).get("color"):
            channels.setdefault(_CHANNELS[color], {})[f"{row.dataset}, {row.conditions}, x{row.group[2]}"] = None
    scored = [name + f" ({'; '.join(where)})" * (len(channels) > 1) for name, where in channels.items()]
    notes = [f"Scored on {' and on '.join(scored)}."] * bool(scored)
    notes += [
        f"Left out of each mean of {metric} for {row.dataset}, as a score is not finite: {', '.join(names)}"
        for row in rows
        for metric, names in row.left_out.items()
    ]
    return list(dict.fromkeys(notes + [f"Quoted, not measured: {row.source}" for row in rows if row.source]))


def _blocks(lines: list[tuple[Row, list[Cell]]]) -> list[list[list[Cell]]]:
    return [[cells for _, cells in block] for _, block in groupby(lines, lambda line: line[0].group)]


def _scores(rows: Sequence[Row], per_image: bool, timed: bool, against: str | None, swept: bool) -> Table:
    metrics, costs, lines = metrics_of(rows), any(row.memory for row in rows), []
    columns = [*_NAMES, *(Column(metric.name, higher_is_better=metric.higher_is_better) for metric in metrics)]
    # A wide table keeps times only among the other costs.
    columns += map(Column, ["seconds"] * (timed or costs) + [*_COSTS] * costs)
    tested = metrics if against is not None else []
    for metric in tested:
        columns += [Column(title if metric.name == "psnr" else f"{metric.name} {title}") for title in _TEST_TITLES]
    columns += map(Column, rows[0].swept if swept and rows else [])
    for row in rows:
        for image in [*(row.images if per_image else []), None]:
            score, rivals = (image, []) if image else (row, [other for other in rows if other.group == row.group])
            cells = _name_cells(row, image) + [_score_cell(score, metric, rivals) for metric in metrics]
            cells += [Cell(figure_cell(score.seconds, ".3f"))] * (timed or costs) + _cost_cells(row, score) * costs
            for metric in tested:
                cells += _test_figures(None if image else _comparison(row, rows, str(against), metric), metric)
            cells += [Cell(figure_cell(value, "g")) for value in row.swept.values() if swept]
            lines.append((row, cells))
    return Table(columns, _blocks(lines), _notes(rows))


def _tests(rows: Sequence[Row], against: str) -> Table:
    metrics = metrics_of(rows)
    columns = _NAMES + [Column(title, metric.name) for metric in metrics for title in ("gain", "wins", "p")]
    lines = [
        (row, [*_name_cells(row), *(c for m in metrics for c in _test_summary(_comparison(row, rows, against, m), m))])
        for row in rows
        if rival_of(row, rows, against)
    ]
    note = f"Each score less that of {against}, with its 95% interval, the originals won, and p of the paired t-test."
    return Table(columns, _blocks(lines), [note])


def side_by_side_table(table: Table, moved: int) -> Table:
    """The layout of papers: one column of names becomes the headings of groups of columns."""
    count, headings = len(_NAMES), dict[str, None]()
    blocks: dict[tuple[Cell, ...], dict[tuple[Cell, ...], dict[str, list[Cell]]]] = {}
    for line in (line for block in table.blocks for line in block):
        names, figures = line[:count], line[count:]
        heading = names.pop(moved).text
        headings[heading] = None
        # Rules part the methods of one problem from those of the next or, with methods as columns, the data sets.
        block = blocks.setdefault(tuple(names[:1] if moved == SIDE_BY_SIDE["methods"] else names[:-1]), {})
        if block.setdefault(tuple(names), {}).setdefault(heading, figures) != figures:
            raise ValueError(f"{line[count - 1].text!r} has two rows for one place in a wide table")
    columns = [column for index, column in enumerate(_NAMES) if index != moved]
    columns += [column._replace(group=heading) for heading in headings for column in table.columns[count:]]
    blank = [Cell("")] * len(table.columns[count:])
    lines = [
        [[*names, *(c for h in headings for c in found.get(h, blank))] for names, found in block.items()]
        for block in blocks.values()
    ]
    return Table(columns, lines, table.notes)


def tables_of(
    rows: Sequence[Row], per_image: bool, against: str | None, wide: bool | str, for_programs: bool
) -> list[Table]:
    """The scores, and the tests ``against`` one row. For programs there is one table, with a number in each cell."""
    table = _scores(rows, per_image, not wide, against if for_programs else None, swept=for_programs and not wide)
    if wide:
        across = checks.one_of("wide", "datasets" if wide is True else wide, SIDE_BY_SIDE)
        table = side_by_side_table(table, SIDE_BY_SIDE[across])
    return [table] if for_programs or against is None else [table, _tests(rows, against)]
