"""The page itself. It has no script, and loads nothing."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from gr_slpisac.scenario.writing import scenario_text
from gr_slpisac.testbed.report import pictures, tables
from gr_slpisac.testbed.results import ExperimentResult

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2126; background: white; max-width: 1100px; margin: 2em auto;
       padding: 0 1em; }
h1 { margin-bottom: 0; }
h2 { margin: 1.8em 0 0.3em; border-bottom: 1px solid #ccd2d8; }
p { max-width: 52em; margin: 0.4em 0 0.8em; color: #49525b; }
img { max-width: 100%; display: block; }
.scrolls { overflow-x: auto; margin: 0.8em 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 1.4em 0.2em 0; text-align: left; border-bottom: 1px solid #e6e9ec; }
.troubles { background: #fdecea; border-left: 4px solid #c62828; padding: 0.6em 1em 0.6em 2em; }
pre { background: #f4f6f8; padding: 1em; overflow-x: auto; }
"""
_DOTS_PER_INCH = 100


def report_html(result: ExperimentResult) -> str:
    scenario = result.scenario
    radar = scenario.radar
    look_deg = scenario.goal.looks_deg[0]
    title = escape(" against ".join(filter(None, [result.methods[0].name, _rivals(result)])))
    static = "without what is static" if radar.remove_clutter else "with all that is static"
    body = [
        f"<h1>{title}</h1>",
        _paragraph(f"An experiment of gr-slpisac, begun {result.began.replace('T', ' ')}."),
        _troubles(result.troubles),
        _pairs(tables.conditions(result)),
        "<h2>Comparison</h2>",
        _paragraph(
            "The methods took turns, burst by burst, with the same CSI, the same nominal power and the same receivers. "
            "Peak and mean power are over that nominal power. Bits are the payload delivered, for each user, active "
            "subcarrier and designed OFDM symbol."
        ),
        _table(tables.comparison(result)),
        "<h2>Range-Doppler maps</h2>",
        _paragraph(
            f"The last interval toward the look at {look_deg:g}\N{DEGREE SIGN}, {static}: {radar.filter} filter, "
            f"window {radar.window}. Rings are what CFAR finds in the map. Red crosses are the estimator's targets, "
            "from every angle. It cancels each echo with its sidelobes, so it depends far less on the waveform."
        ),
        _picture(pictures.maps(result), "Each method's range-Doppler map"),
        _paragraph("Each map's row through its strongest echo. Dotted lines are the estimator's ranges."),
        _picture(pictures.range_cuts(result), "Each map's row through its strongest echo"),
        _table(tables.targets(result)),
        "<h2>Delivery</h2>",
        _paragraph(
            "Nothing is sent twice. Goodput counts the silences between a method's bursts. EVM counts constructive "
            "interference as error. The channel's change is since the sounding, with the noise of its estimate."
        ),
        _table(tables.delivery(result)),
        _picture(pictures.constellations(result), "The points that each user received in one frame"),
        "<h2>Spectrum</h2>",
        _picture(pictures.spectra(result), "Each method's spectrum, as sent and as heard"),
        "<h2>Radiated sidelobes</h2>",
        _paragraph(
            "The ambiguity function of what was sent toward the look, behind the calibration's chains if there is one, "
            "summed over Doppler. Chains that differ from their calibration raise it, which only the maps can show."
        ),
        _picture(pictures.sidelobes(result), "Each method's sidelobes against range"),
        "<h2>Software and scenario</h2>",
        _pairs(result.versions),
        f"<details><summary>The scenario</summary><pre>{escape(scenario_text(scenario))}</pre></details>",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    lines = ["<!DOCTYPE html>", '<html lang="en">', f"<head>{head}</head>", "<body>", *body, "</body>", "</html>"]
    return "\n".join(filter(None, lines))


def _rivals(result: ExperimentResult) -> str:
    return ", ".join(method.name for method in result.methods[1:])


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _troubles(troubles: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in troubles)
    return f'<ul class="troubles">{items}</ul>' if items else ""


def _pairs(rows: Mapping[str, str]) -> str:
    return _rows([_cells("th", [name]) + _cells("td", [text]) for name, text in rows.items()])


def _table(rows: Sequence[Sequence[str]]) -> str:
    """The first row has the headings."""
    if len(rows) == 1:
        return _paragraph("None.")
    return _rows([_cells("th", rows[0]), *(_cells("td", row) for row in rows[1:])])


def _rows(rows: Sequence[str]) -> str:
    return '<div class="scrolls"><table>' + "\n".join(f"<tr>{row}</tr>" for row in rows) + "</table></div>"


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _picture(figure: Figure | None, description: str) -> str:
    if figure is None:
        return _paragraph("The radar did not run.")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
