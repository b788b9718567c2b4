"""CPU for one check, as a bar chart in SVG."""

from collections.abc import Mapping
from html import escape

_LABELS, _LONGEST, _ROW = 190, 400, 24  # pixels


def _bar(index: int, name: str, microseconds: float, most: float) -> str:
    top, width = 40 + index * _ROW, microseconds / most * _LONGEST
    colour = "#0969da" if name.startswith(("`/v1", "validate-key")) else "#8c959f"
    return (
        f'<text x="{_LABELS - 8}" y="{top + 13}" text-anchor="end">{escape(name.replace("`", ""))}</text>'
        f'<rect x="{_LABELS}" y="{top}" width="{width:.0f}" height="17" rx="2" fill="{colour}"/>'
        f'<text x="{_LABELS + width + 6:.0f}" y="{top + 13}">{microseconds:.0f} µs</text>'
    )


def render(cpu: Mapping[str, float]) -> str:
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_LABELS + _LONGEST + 70}" height="{50 + len(cpu) * _ROW}">',
        "<style>text { font: 13px sans-serif }</style>",
        '<rect width="100%" height="100%" fill="#fff"/>',
        '<text x="16" y="24">CPU for one cached check. Less is better; ours are blue</text>',
        *(_bar(n, name, cpu[name], max(cpu.values())) for n, name in enumerate(sorted(cpu, key=cpu.__getitem__))),
        "</svg>\n",
    ]
    return "\n".join(lines)
