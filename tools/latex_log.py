"""Find in LaTeX's log what a reader of the PDF would see as a fault, and say on which page."""

import re

OVERFULL = re.compile(r"^Overfull \\([hv])box \(([\d.]+)pt too \w+\)(?:.*? lines? (\d+))?", re.M)
NO_GLYPH = re.compile(r"^Missing character: There is no (.+?) in font", re.MULTILINE)
PAGE = re.compile(r"\\label\{\\detokenize\{([\w/]+)::doc\}\}")


def complaints(log, tex):
    """One line for each overflow and each character that the fonts lack."""
    lines, found = tex.split("\n"), []
    for direction, points, number in OVERFULL.findall(log):
        fault = f"{float(points):.0f} pt too {'wide' if direction == 'h' else 'high'}"
        if not number:
            found.append(f"A page is {fault}.")
            continue
        pages = PAGE.findall("\n".join(lines[: int(number)]))
        near = " ".join(lines[max(int(number) - 2, 0) : int(number) + 1]).strip()
        found.append(f"{pages[-1] if pages else 'The front'}: {fault}, near: {near[:160]}")
    found += [f"The fonts lack {character}." for character in NO_GLYPH.findall(log)]
    return list(dict.fromkeys(found))
