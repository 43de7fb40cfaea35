"""Run the commands that the manual shows, and write their output and pictures into it.

`make tutorials` runs this script, for all pages or for those that are named as arguments. A page
takes part through three conventions, of which a reader sees only the result:

- The comment `<!-- folder: NAME -->` names a folder, relative to the page. The page's commands run
  in a copy of it, and the pictures that they draw are copied back if the page shows them.
- In a `console` block, each line that starts with `$ ` is a command, and its output follows. The
  commands may be `mcident ...`, `mcident ... | head -n N`, `head -n N FILE` and `tail -n N FILE`.
  `mcident ... < FILE` reads the file as its standard input.
- The `toml` block after the comment `<!-- file: NAME -->` holds that file of the folder.

The folder's recordings are simulated: `truth/run.toml` makes `run.csv`. A recording is written only
if it is missing, since the page's text discusses the one that is there.
"""

import contextlib
import io
import itertools
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
from decimal import Decimal
from pathlib import Path
from unittest import mock

import mcident
from mcident.cli import app
from mcident.threads import single_threaded

ROOT = Path(__file__).resolve().parents[2]
PAGE_WIDTH = 100
SEED = 1

# Another machine's rounding moves an optimum slightly, and an error bar a little more. A printed
# number is fresh if it is within this share of the new one, or this many units of its last digit.
SAME_SHARE = Decimal("0.01")
SAME_LAST_DIGITS = 2

FOLDER = re.compile(r"<!-- folder: (\S+) -->")
FILE_BLOCK = re.compile(r"(<!-- file: (\S+) -->\n+```toml\n).*?(```)", re.DOTALL)
CONSOLE_BLOCK = re.compile(r"(```console\n)(.*?)(```)", re.DOTALL)
PROGRESS_LINE = re.compile(r".*: \d+ s so far")
# A decoded message is a long run of digits, and is compared as a word. A number's sign is not
# compared, since two mirror solutions tie, and rounding decides which of them is printed first.
NUMBER = re.compile(r"(?:(?<!\w)-|(?<![\d.-]))((?:\d+\.\d+|\d{1,7}(?!\d))(?:e[-+]?\d+)?)")
DRAWING = re.compile("[─▁-█]")  # rules and sparklines


def pages():
    """Return the pages that show commands with their output."""
    candidates = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in candidates if FOLDER.search(page.read_text("utf-8"))]


def folder_of(page):
    """Return the folder that holds a page's files."""
    return page.parent / FOLDER.search(page.read_text("utf-8"))[1]


def simulate_missing_recordings(folder):
    """Write a noisy recording for each file in `truth/` that has none yet."""
    for truth in sorted(folder.glob("truth/*.toml")):
        target = folder / f"{truth.stem}.csv"
        if target.exists():
            continue
        recording = mcident.simulate(mcident.load(truth), noise=True, seed=SEED)
        rows = zip(recording.time, *recording.signals.values(), strict=True)
        lines = [f"# simulated from truth/{truth.name}", ",".join(["time (s)", *recording.signals])]
        lines += [",".join(f"{value:.6g}" for value in row) for row in rows]
        target.write_text("\n".join(lines) + "\n", "utf-8")


def printed_by_mcident(arguments):
    """Return the lines that the command prints, on standard output and standard error alike."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            app(arguments, prog_name="mcident", standalone_mode=False)
        except (mcident.InputError, mcident.ComputationError) as error:
            print(f"error: {error}")
    return [line for line in printed.getvalue().splitlines() if not PROGRESS_LINE.match(line)]


def output_of(command, draw):
    """Run one command and return its lines. Without `draw`, its picture is only announced."""
    match shlex.split(command):
        case [*first, "|", "head", "-n", count]:
            return output_of(shlex.join(first), draw)[: int(count)]
        case ["mcident", *arguments, "--plot", picture] if not draw:
            return [*printed_by_mcident(arguments), f"wrote {picture}"]
        case ["mcident", *arguments, "<", file]:
            with open(file, encoding="utf-8") as rows, mock.patch.object(sys, "stdin", rows):
                return printed_by_mcident(arguments)
        case ["mcident", *arguments]:
            return printed_by_mcident(arguments)
        case ["head", "-n", count, file]:
            return Path(file).read_text("utf-8").splitlines()[: int(count)]
        case ["tail", "-n", count, file]:
            return Path(file).read_text("utf-8").splitlines()[-int(count) :]
    raise ValueError(f"a transcript cannot run `{command}`; see {__file__}")


def wrapped(line):
    """Break a long sentence as a terminal would. A table's row, which is indented, stays whole."""
    line = line.rstrip()
    if line.startswith((" ", "─")):
        return line
    return textwrap.fill(line, PAGE_WIDTH, break_long_words=False, break_on_hyphens=False)


def transcript(block, draw):
    """Return a console block's commands, each followed by what it prints."""
    commands = [line for line in block.splitlines() if line.startswith("$ ")]
    parts = []
    for command in commands:
        output = map(wrapped, output_of(command.removeprefix("$ "), draw))
        parts.append("\n".join([command, *output]).rstrip() + "\n")
    return "".join(parts)


def regenerated(page, draw):
    """Return a page's text with fresh files and output. With `draw`, renew its pictures too."""
    text, folder = page.read_text("utf-8"), folder_of(page)
    text = FILE_BLOCK.sub(lambda m: m[1] + (folder / m[2]).read_text("utf-8") + m[3], text)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(folder, scratch, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.png"))
        text = CONSOLE_BLOCK.sub(lambda m: m[1] + transcript(m[2], draw) + m[3], text)
        for picture in Path().glob("*.png"):
            if f"/{picture})" in text:
                shutil.copy(picture, folder)
    return text


def same_number(shown, fresh):
    """Return whether two printed numbers differ by no more than machines do."""
    if {shown, fresh} == {"0", "1"}:  # a flag, such as the column `trusted`
        return False
    shown, fresh = Decimal(shown), Decimal(fresh)
    last_digit = Decimal(10) ** max(shown.as_tuple().exponent, fresh.as_tuple().exponent)
    return abs(shown - fresh) <= max(SAME_SHARE * abs(fresh), SAME_LAST_DIGITS * last_digit)


def same_word(shown, fresh):
    """Return whether two words are the same, but for the last digits of the numbers in them."""
    shown, fresh = NUMBER.split(shown), NUMBER.split(fresh)
    return shown[::2] == fresh[::2] and all(map(same_number, shown[1::2], fresh[1::2]))


def first_difference(shown, fresh):
    """Describe where two texts first differ in more than layout and last digits, or return None."""
    shown, fresh = (DRAWING.sub(" ", text).split() for text in (shown, fresh))
    for place, pair in enumerate(itertools.zip_longest(shown, fresh, fillvalue="")):
        if not same_word(*pair):
            context = slice(max(place - 5, 0), place + 5)
            return f"it shows `{' '.join(shown[context])}` for `{' '.join(fresh[context])}`"
    return None


if __name__ == "__main__":
    with single_threaded():
        for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
            simulate_missing_recordings(folder_of(page))
            page.write_text(regenerated(page, draw=True), "utf-8")
            print(f"renewed {page.relative_to(ROOT)}")
