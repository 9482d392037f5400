//! A schema's regular expressions, which are written as in JavaScript.
//!
//! `regex-automata` builds their automata. Its own searches cannot be stopped and know no
//! look-around, so [`search`] steps through the automata here.

mod rewrite;
mod search;

use jsonschema_regex::{RepeatedClass, Search};
use regex_automata::nfa::thompson::{self, NFA};
use regex_syntax::hir::{Capture, Hir, HirKind, Repetition};

use super::{Meter, meter::Halt};
use crate::limits;

/// How each look-around opens, and the name of the group that stands in for it while it is parsed.
const LOOK_AROUNDS: [(&str, &str, Look); 4] = [
    ("(?=", "cubbyhole.a", Look { is_ahead: true, wants_match: true }),
    ("(?!", "cubbyhole.b", Look { is_ahead: true, wants_match: false }),
    ("(?<=", "cubbyhole.c", Look { is_ahead: false, wants_match: true }),
    ("(?<!", "cubbyhole.d", Look { is_ahead: false, wants_match: false }),
];

#[derive(Debug)]
pub(super) struct Pattern {
    pub(super) source: String,
    matcher: Matcher,
}

#[derive(Debug)]
enum Matcher {
    /// Such as `^.{1,65536}$`, which is quicker counted, and too large as an automaton.
    Repeated(RepeatedClass),
    Automata(Automata),
}

/// In each automaton, the empty group number `n` stands for `look_arounds[n - 1]`.
#[derive(Debug)]
struct Automata {
    whole: NFA,
    look_arounds: Vec<(Look, NFA)>,
}

#[derive(Debug, Clone, Copy)]
struct Look {
    is_ahead: bool,
    wants_match: bool,
}

impl Pattern {
    pub(super) fn compile(source: &str, meter: &mut Meter<'_>) -> Result<Self, String> {
        meter.spend(parse_steps(source))?;
        let marked = rewrite::for_the_parser(source)?;
        let translated = jsonschema_regex::to_rust_regex(&marked).map_err(|()| {
            parse(&marked).err().unwrap_or_else(|| "JavaScript has no `\\a`".into())
        })?;
        let simpler =
            (marked == source).then(|| jsonschema_regex::search_form(source, &translated));
        let matcher = match simpler.flatten() {
            Some(Search::RepeatedClass(class)) => Matcher::Repeated(class),
            Some(Search::Collapsed(shorter)) => Matcher::Automata(Automata::new(&shorter, meter)?),
            None => Matcher::Automata(Automata::new(&translated, meter)?),
        };
        Ok(Self { source: source.to_owned(), matcher })
    }

    pub(super) fn is_match(&self, text: &str, meter: &mut Meter<'_>) -> Result<bool, Halt> {
        match &self.matcher {
            Matcher::Repeated(class) => meter.spend(1 + text.len()).map(|()| class.is_match(text)),
            Matcher::Automata(automata) => search::is_match(automata, text, meter),
        }
    }
}

impl Automata {
    fn new(pattern: &str, meter: &mut Meter<'_>) -> Result<Self, String> {
        let mut lifted = Vec::new();
        let whole = lift(parse(pattern)?, &mut lifted);
        // Plain text needs room too, but the manifest's own size bounds that.
        let mut room = limits::PATTERN_BYTES + 64 * pattern.len();
        let mut build = |hir: &Hir| -> Result<NFA, String> {
            let config = thompson::Config::new().nfa_size_limit(Some(room));
            let nfa = NFA::compiler().configure(config).build_from_hir(hir).map_err(|_| {
                let most = limits::PATTERN_BYTES;
                format!("it compiles to over {most} bytes; bound a length with `maxLength`")
            })?;
            room = room.saturating_sub(nfa.memory_usage());
            meter.spend(nfa.memory_usage())?;
            Ok(nfa)
        };
        let look_arounds = lifted.iter().map(|(look, hir)| Ok((*look, build(hir)?)));
        Ok(Self {
            look_arounds: look_arounds.collect::<Result<_, String>>()?,
            whole: build(&whole)?,
        })
    }
}

/// An upper bound, since parsing cannot be stopped once it has begun.
fn parse_steps(source: &str) -> usize {
    let count = |parts: &[&str]| parts.iter().map(|it| source.matches(it).count()).sum::<usize>();
    // The translation starts again after each of these escapes.
    let passes = 3 + count(&["\\0", "\\c", "\\b"]);
    let sets_flags = source.split("(?").skip(1).any(|rest| {
        rest.chars().take_while(|c| c.is_ascii_alphabetic() || *c == '-').any(|flag| flag == 'i')
    });
    // To ignore case, the parser goes through every character of a class.
    let class_steps = if sets_flags { 500_000 } else { 100 };
    let classes = count(&["[", ".", "\\S", "\\W", "\\D"]).saturating_mul(class_steps);
    let tables = count(&["\\p", "\\P"]).saturating_mul(class_steps.max(50_000));
    (20 * source.len()).saturating_mul(passes).saturating_add(classes).saturating_add(tables)
}

fn parse(pattern: &str) -> Result<Hir, String> {
    // The errors' own text repeats the pattern, over several lines.
    regex_syntax::parse(pattern).map_err(|error| match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    })
}

/// Moves each look-around to `lifted`, and leaves an empty group with its number in its place.
/// Other groups are dropped, since nothing reads what they capture.
fn lift(hir: Hir, lifted: &mut Vec<(Look, Hir)>) -> Hir {
    let mut each = |all: Vec<Hir>| all.into_iter().map(|hir| lift(hir, lifted)).collect();
    match hir.into_kind() {
        HirKind::Empty => Hir::empty(),
        HirKind::Literal(literal) => Hir::literal(literal.0),
        HirKind::Class(class) => Hir::class(class),
        HirKind::Look(look) => Hir::look(look),
        HirKind::Concat(parts) => Hir::concat(each(parts)),
        HirKind::Alternation(branches) => Hir::alternation(each(branches)),
        HirKind::Repetition(Repetition { min, max, greedy, sub }) => {
            Hir::repetition(Repetition { min, max, greedy, sub: Box::new(lift(*sub, lifted)) })
        }
        HirKind::Capture(Capture { name, sub, .. }) => {
            let (inner, name) = (lift(*sub, lifted), name.unwrap_or_default());
            let marker = LOOK_AROUNDS.iter().find(|(_, marker, _)| name.starts_with(marker));
            let Some((.., look)) = marker else { return inner };
            lifted.push((*look, inner));
            let index = lifted.len() as u32;
            Hir::capture(Capture { index, name: None, sub: Box::new(Hir::empty()) })
        }
    }
}
