"""Model formulas: checked against a short list of names and functions, then built by formulaic.

A study file may come from someone else and formulaic evaluates Python, so nothing reaches it
that has not passed `_Checker`.
"""

import ast
import re
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb
from operator import eq, ge, gt, le, lt, ne
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import basis_spline, stateful_transform

from estim.arrays import Floats
from estim.messages import InputError, choices, listed

FUNCTIONS = ("C", "I", "bs", "center", "lag", "log", "scale")
LARGEST_POWER = 6
LARGEST_ARGUMENT = 50
MOST_TERMS = 512
# A power is expanded by forming every product of its terms, and only then dropping the repeats.
_MOST_PRODUCTS = 100_000
_LAG_USAGE = "lag() takes rain or another yearly covariate by itself, as in log(lag(rain))."
_YEAR_FACTORS = ("time", "C(time)")
_QUOTED = re.compile(r"\"[^\"\\]*\"|'[^'\\]*'")
_RANDOM_TERM = re.compile(r"(?:^|\+)\s*\(([^()|]*)\|\|?([^()|]*)\)\s*(?=[+-]|$)")
_RANDOM_USAGE = (
    'For random years, add one term: "(1 | time)", "(state | time)" or, in a rate with moves, '
    '"(move | time)".'
)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Eq: eq,
    ast.NotEq: ne,
    ast.Lt: lt,
    ast.LtE: le,
    ast.Gt: gt,
    ast.GtE: ge,
}
# Warning filters are global, so only one thread at a time may change them.
_BUILDING = threading.Lock()
_MOST_FINGERPRINTED = 400


def fingerprint(frame: pd.DataFrame) -> str | None:
    """Text that two small frames share only if they are equal."""
    if len(frame) > _MOST_FINGERPRINTED:
        return None
    return repr((len(frame), [(name, column.tolist()) for name, column in frame.items()]))


class Lag(NamedTuple):
    """A yearly covariate as it was some `years` before, or after if they are negative."""

    name: str
    years: int

    @property
    def column(self) -> str:
        """The name under which it is written, and held in design data."""
        if self.years == 0:
            return self.name
        if self.years == 1:
            return f"lag({self.name})"
        return f"lag({self.name}, {self.years})"


@dataclass(frozen=True)
class Vocabulary:
    """What a formula may name. The `yearly` covariates can be lagged, `levels` lists the values of
    the categorical variables, and `refusals` explains names that a user may expect but cannot use.
    """

    names: Collection[str]
    yearly: Collection[str]
    levels: Mapping[str, Collection[Any]]
    refusals: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Formula:
    """A checked formula. `lags` are its yearly covariates, which are not among its `variables`.
    `classes` are the variables that it treats as categories, and `uses` gives what each factor of
    its terms is computed from. `random` is "1", "state" or "move" if it has a random term such as
    `(1 | time)`. The other fields leave that term out."""

    text: str
    place: str
    terms: Any
    variables: frozenset[str]
    classes: frozenset[str]
    lags: frozenset[Lag]
    uses: Mapping[str, frozenset[str]]
    random: str | None

    @property
    def key(self) -> frozenset[frozenset[str]]:
        """What two formulas share if their fixed terms differ only in their order."""
        return frozenset(map(frozenset, self.factors_by_term()))

    @property
    def free_by_year(self) -> bool:
        """Whether some term gives every year a coefficient of its own."""
        return any(factor in _YEAR_FACTORS for factor in self.uses)

    def factors_by_term(self) -> list[list[str]]:
        """The text of each factor of each term."""
        return _factors_by_term(self.terms)

    def terms_without_years(self) -> list[list[str]]:
        """The factors of each term, less `time`."""
        terms = self.factors_by_term()
        return [[factor for factor in term if factor not in _YEAR_FACTORS] for term in terms]

    def uses_by_term(self) -> list[set[str]]:
        """What each term is computed from."""
        terms = self.factors_by_term()
        return [{name for factor in term for name in self.uses.get(factor, ())} for term in terms]

    def text_without_years(self) -> str:
        """The formula without its random term and the factor `time`; `text` if it has neither."""
        if self.random or self.free_by_year:
            return formula_text(self.terms_without_years())
        return self.text

    def without_random_term(self) -> "Formula":
        return replace(self, text=formula_text(self.factors_by_term()), random=None)

    def build(self, frame: pd.DataFrame, spec: Any = None) -> tuple[Floats, Any]:
        """The design matrix for the rows of `frame`, and the spec that holds its centring and
        levels. Passing that spec back builds the same columns for other rows."""
        context = formula_functions(frame)
        if names := {lag.name: np.nan for lag in self.lags if lag.name not in frame}:
            frame = frame.assign(**names)
        try:
            with _BUILDING, np.errstate(all="ignore"), warnings.catch_warnings():
                # formulaic would give a class that it has not seen the rate of the first class.
                warnings.simplefilter("error", DataMismatchWarning)
                if spec is None:
                    options = {"output": "numpy", "na_action": "ignore"}
                    matrix = self.terms.get_model_matrix(frame, context=context, **options)
                else:
                    matrix = spec.get_model_matrix(frame, context=context)
        except DataMismatchWarning:
            raise InputError(
                f"{self.place}: a class of C() has no data. Pool it with another class."
            ) from None
        except FormulaicError as error:
            raise InputError(
                f"{self.place} cannot be computed: {error.__cause__ or error}. "
                "Check that arithmetic is applied to numbers only."
            ) from None
        return np.asarray(matrix, dtype=float).reshape(len(frame), -1), matrix.model_spec


def formula_text(terms: Iterable[Sequence[str]]) -> str:
    """The formula with these terms, each given by its factors. One with none is the intercept."""
    names = {frozenset(term): ":".join(term) or "1" for term in terms}
    others = [name for name in names.values() if name != "1"]
    if len(others) == len(names):
        others.insert(0, "0")
    return f"~ {' + '.join(others) or '1'}"


def with_term(text: str, term: str) -> str:
    """A formula as the user wrote it, with one more term."""
    return f"~ {term}" if text.replace(" ", "") in ("~1", "1") else f"{text} + {term}"


def formula_functions(frame: pd.DataFrame) -> dict[str, Any]:
    """The functions of a formula that differ from formulaic's. Its `lag` shifts rows, whereas this
    one is handed a name, and looks up the column of that lag in `frame`."""
    return {"lag": lambda now, years=1: frame[Lag(now.name, years).column], "bs": _spline}


@stateful_transform
def _spline(values: Any, df: int | None = None, degree: int = 3, _state: Any = None) -> Any:
    # Outside the fitted range a spline is held at its end value.
    return basis_spline(values, df=df, degree=degree, extrapolation="clip", _state=_state)


def parse_formula(text: str, rate: str, vocabulary: Vocabulary) -> Formula:
    """Check a formula for one rate, and find out what it needs."""
    place = f'The {rate} formula "{text}"'
    if not isinstance(text, str):
        raise InputError(f'{place} is not text. Write, for example, "~ state".')
    # R users write powers with ^, which Python would read as "exclusive or".
    body = text.strip().removeprefix("~").replace("^", "**").strip()
    body = re.sub(r"\bC\(\s*class\s*\)", "class", body)
    unquoted = _QUOTED.sub("", body)
    if body in ("", "."):
        raise InputError(f'{place} has no terms. Write "~ 1" for a constant rate.')
    if stray := re.search(r"[^\w\s+\-*/:().,<>=!&|]", unquoted):
        raise InputError(f'{place} cannot contain "{stray[0]}" there. Write, say, "~ state".')
    for power in re.findall(r"\*\*\s*(-?[0-9.]*)", unquoted):
        if not re.fullmatch(r"-?[0-9]*\.?[0-9]+", power) or abs(float(power)) > LARGEST_POWER:
            raise InputError(f"{place}: a power must be a plain number up to {LARGEST_POWER}.")
    checker = _Checker(place, vocabulary)
    body, random = _split_random_term(body, checker)
    _check_term_count(body, place)
    try:
        terms = _parsed(body)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise InputError(f'{place}: "|" can only be used inside I(). Remove it.')
        factors = [[_as_in_r(factor, vocabulary) for factor in term.factors] for term in terms]
        if factors != _factors_by_term(terms):
            terms = _parsed(formula_text(factors))
        uses = checker.uses_of_factors(terms)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        if re.search(r"\w\([^()]*\bclass\b", unquoted):  # It is a keyword of Python.
            raise InputError(
                f'{place}: "class" cannot stand inside a function. Write it as a term, as in '
                '"~ class * time".'
            ) from None
        raise InputError(
            f"{place} cannot be read: {cause}. Check its brackets and signs."
        ) from None
    if not len(terms):
        raise InputError(f'{place} has no terms. Write "~ 1" for a constant rate.')
    classes = checker.classes | (checker.variables & set(vocabulary.levels))
    variables, lags = frozenset(checker.variables), frozenset(checker.lags)
    return Formula(text, place, terms, variables, frozenset(classes), lags, uses, random)


def _check_term_count(body: str, place: str) -> None:
    """Count the terms before the formula is expanded, since that can take hours."""
    try:
        # In Python only a power binds tighter than a product, as ":" does in a formula.
        terms = _count_terms(ast.parse(body.replace(":", "**"), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        terms = 2 ** min(body.count("*"), 64)
    if terms > MOST_TERMS:
        raise InputError(
            f"{place} is too large: it expands to over {MOST_TERMS} terms. Join the variables "
            "with +, and keep * for the few interactions that you mean to test."
        )


def _count_terms(node: ast.expr) -> int:
    if isinstance(node, ast.UnaryOp):
        return _count_terms(node.operand)
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _count_terms(node.left), _count_terms(node.right)
    match node.op, node.right:
        case ast.Mult(), _:
            return left + right + left * right
        case ast.Pow(), ast.Constant(int(power)):
            products = left ** min(power, 64)
            if products > _MOST_PRODUCTS:
                return int(products)
            return sum(comb(left, size) for size in range(1, min(power, left) + 1))
        case ast.Pow(), _:
            return left * right
    return left + right


@lru_cache(maxsize=256)
def _parsed(body: str) -> Any:
    """Several rates and variants of a model have the same terms, which nothing changes."""
    return formulaic.Formula(body)


def _factors_by_term(terms: Any) -> list[list[str]]:
    return [[factor.expr for factor in term.factors] for term in terms]


def _as_in_r(factor: Any, vocabulary: Vocabulary) -> str:
    """The text of a factor, rewritten where NumPy would not do what a user of R expects."""
    if factor.eval_method.value != "python":
        return str(factor.expr)
    tree = ast.parse(factor.expr, mode="eval")
    written = ast.unparse(tree)
    rewritten = ast.unparse(_Rewriter(vocabulary.levels).visit(tree))
    return str(factor.expr) if rewritten == written else rewritten


class _Rewriter(ast.NodeTransformer):
    def __init__(self, levels: Mapping[str, Collection[Any]]) -> None:
        self.levels = levels

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """A sum of conditions counts them. NumPy would take it for "or"."""
        self.generic_visit(node)
        is_sum = isinstance(node.op, ast.Add | ast.Sub)
        if is_sum and _is_condition(node.left) and _is_condition(node.right):
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Stages are text even if they are numbered, so `state >= 4` becomes a list of them."""
        match node:
            case ast.Compare(ast.Name(name), [operator], [ast.Constant(int(number))]):
                order = 1
            case ast.Compare(ast.Constant(int(number)), [operator], [ast.Name(name)]):
                order = -1
            case _:
                return self.generic_visit(node)
        levels, holds = self.levels.get(name, ()), _COMPARISONS.get(type(operator))
        if holds is None or str(number) not in levels:
            return node
        if holds in (eq, ne):
            return ast.Compare(ast.Name(name), [operator], [ast.Constant(str(number))])
        if not all(level.isdecimal() for level in levels):
            return node
        chosen = [level for level in levels if holds(order * int(level), order * number)]
        conditions = " | ".join(f"({name} == {level!r})" for level in chosen)
        return ast.parse(conditions, mode="eval").body if chosen else node


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            return _is_condition(inner)
        case ast.Compare() | ast.BinOp(_, ast.BitAnd() | ast.BitOr(), _):
            return True
    return False


def _split_random_term(body: str, checker: "_Checker") -> tuple[str, str | None]:
    """The fixed terms of a formula, and what stands before the bar of its random term."""
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), body)
    random = None
    for match in _RANDOM_TERM.finditer(masked):
        if masked.count("(", 0, match.start()) > masked.count(")", 0, match.start()):
            continue
        by = re.fullmatch(r"1|(?:0\+)?(state|move)", "".join(match[1].split()))
        if random or not by or match[2].strip() != "time":
            raise checker.refuse(f"this random term cannot be fitted. {_RANDOM_USAGE}")
        random = by[1] or "1"
        if random in checker.vocabulary.refusals:
            raise checker.refuse(checker.vocabulary.refusals[random])
        body = body[: match.start()] + body[match.end() :]
    if re.search(r"\|\s*time\s*(\)|$)", _QUOTED.sub("", body)):
        raise checker.refuse(f'"|" can only be used inside I(). Remove it. {_RANDOM_USAGE}')
    return body.strip() or "1", random


class _Checker:
    """Walks the Python inside a formula, and accepts only what is listed here."""

    def __init__(self, place: str, vocabulary: Vocabulary) -> None:
        self.place, self.vocabulary = place, vocabulary
        self.variables: set[str] = set()
        self.classes: set[str] = set()
        self.lags: set[Lag] = set()
        self.used: set[str] = set()

    def refuse(self, why: str) -> InputError:
        return InputError(f"{self.place}: {why}")

    def uses_of_factors(self, terms: Any) -> dict[str, frozenset[str]]:
        """Check each factor of the terms, and return what it is computed from."""
        uses = {}
        for factor in (factor for term in terms for factor in term.factors):
            self.used = set()
            if factor.eval_method.value == "lookup":
                self.variable(factor.expr)
            elif factor.eval_method.value == "python":
                self.check(ast.parse(factor.expr, mode="eval").body)
            if self.used:
                uses[factor.expr] = frozenset(self.used)
        return uses

    def variable(self, name: str, lag: int = 0) -> None:
        if name in self.vocabulary.refusals:
            raise self.refuse(self.vocabulary.refusals[name])
        if name not in self.vocabulary.names:
            raise self.refuse(f'"{name}" is not known. {choices(name, self.vocabulary.names)}')
        self.used.add(Lag(name, lag).column)
        if name in self.vocabulary.yearly:
            self.lags.add(Lag(name, lag))
        elif lag:
            raise self.refuse(_LAG_USAGE)
        else:
            self.variables.add(name)

    def check(self, node: ast.expr) -> None:
        match node:
            case ast.Name(name):
                self.variable(name)
            case ast.Constant(int() | float()):
                pass
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                self.number(operand)
            case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
                if isinstance(operator, ast.Pow) and not (
                    _names(left) and isinstance(right, ast.Constant | ast.UnaryOp)
                ):
                    raise self.refuse("only a variable can be raised to a power.")
                self.number(left)
                self.number(right)
            case ast.Compare(left, [operator], [right]) if type(operator) in _COMPARISONS:
                self.comparison(left, right)
            case ast.Call(ast.Name(name), [first, *rest], keywords) if name in FUNCTIONS:
                self.call(name, first, rest, keywords)
            case _:
                raise self.refuse(
                    f'"{ast.unparse(node)}" is not allowed. Formulas can use arithmetic, single '
                    f"comparisons in brackets and the functions {listed(FUNCTIONS)}."
                )

    def number(self, node: ast.expr) -> None:
        self.check(node)
        if isinstance(node, ast.Name) and node.id in self.vocabulary.levels:
            hint = ' Use "trend" for time as a number.' if node.id == "time" else ""
            raise self.refuse(f'"{node.id}" is a category, not a number.{hint}')

    def comparison(self, left: ast.expr, right: ast.expr) -> None:
        for variable, value in ((left, right), (right, left)):
            if isinstance(variable, ast.Name) and variable.id in self.vocabulary.levels:
                self.variable(variable.id)
                # Otherwise state == 1 would be false everywhere, states being text.
                levels = self.vocabulary.levels[variable.id]
                if not isinstance(value, ast.Constant) or value.value not in levels:
                    raise self.refuse(
                        f'{ast.unparse(value)} is not a value of "{variable.id}". '
                        f"Choose from: {listed(map(repr, levels), 20)}."
                    )
                return
        self.number(left)
        self.number(right)

    def call(
        self, name: str, first: ast.expr, rest: list[ast.expr], keywords: list[ast.keyword]
    ) -> None:
        arguments = [*rest, *(keyword.value for keyword in keywords)]
        written = [ast.unparse(node) for node in arguments]
        whole = r"-?[1-9][0-9]*" if name == "lag" else r"[1-9][0-9]*"
        numbers = [int(text) for text in written if re.fullmatch(whole, text)]
        numbers = [number for number in numbers if abs(number) <= LARGEST_ARGUMENT]
        named = {keyword.arg for keyword in keywords}
        most, allowed = {"lag": (1, set()), "bs": (2, {"df", "degree"})}.get(name, (0, set()))
        if len(numbers) < len(arguments) or len(arguments) > most or named - allowed:
            usage = {"lag": "lag(rain), lag(rain, 2) or lag(rain, -1)", "bs": "bs(rain, df=4)"}
            raise self.refuse(f"write {usage.get(name, f'{name}() with one argument')}.")
        if name == "lag":
            if not isinstance(first, ast.Name):
                raise self.refuse(_LAG_USAGE)
            self.variable(first.id, numbers[0] if numbers else 1)
            return
        if not _names(first):
            raise self.refuse(f"{name}() needs a variable.")
        if name != "C":
            self.number(first)
            return
        self.check(first)
        if isinstance(first, ast.Name):
            self.classes.add(first.id)
        elif isinstance(first, ast.Call) and ast.unparse(first.func) == "lag":
            self.classes.add(ast.unparse(first).replace(", 1)", ")"))
        elif not any(isinstance(part, ast.Compare) for part in ast.walk(first)):
            raise self.refuse("C() takes a variable or a comparison, as in C(age) or C(age > 0).")


def _names(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) for part in ast.walk(node))
