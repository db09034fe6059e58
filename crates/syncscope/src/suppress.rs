//! Suppression files: lines of `CLASS:PATTERN`.

use std::cell::Cell;
use std::path::PathBuf;

use rsync_posix_detector::naming::file_name;
use rsync_posix_detector::report::{Fault, Finding, Frame, Step};

use crate::failure::{Context, Failure, Result};

const FAULTS: [Fault; 6] = [
    Fault::Cycle,
    Fault::OwnerGone,
    Fault::AllBlocked,
    Fault::LockOrder,
    Fault::DestroyedWhileHeld,
    Fault::EndedWhileHolding,
];

/// What a report puts before a name or a place.
const LEAD_WORDS: &str = "holds waits for then takes destroys held by taken initialised first used \
    at from mutex rwlock spinlock once condvar semaphore barrier record lock monitor";

const QUOTES: [(char, char); 5] = [('`', '`'), ('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

#[derive(Default)]
pub struct Suppressions(Vec<(PathBuf, Rule)>);

#[derive(Debug, PartialEq)]
struct Rule {
    line: usize,
    text: String,
    faults: Vec<Fault>,
    spares_errors: bool,
    pattern: String,
    has_matched: Cell<bool>,
}

/// A rule that has matched no finding.
#[derive(Clone)]
pub struct Unused {
    pub file: String,
    pub line: usize,
    pub rule: String,
}

impl Suppressions {
    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut rules = Vec::new();
        for path in paths {
            let bytes = std::fs::read(path).cannot(format_args!("read {}", path.display()))?;
            let located =
                |(line, problem)| Failure::new(format!("{}:{line}: {problem}", path.display()));
            let parsed = parse(&bytes).map_err(located)?;
            rules.extend(parsed.into_iter().map(|rule| (path.clone(), rule)));
        }
        Ok(Self(rules))
    }

    /// Whether any rule matches `finding`. Each that does counts as used.
    pub fn silences(&self, finding: &Finding) -> bool {
        let matching = self.0.iter().filter(|(_, rule)| rule.matches(finding));
        matching.map(|(_, rule)| rule.has_matched.set(true)).count() > 0
    }

    pub fn unused(&self) -> Vec<Unused> {
        let unused = self.0.iter().filter(|(_, rule)| !rule.has_matched.get());
        let describe = |(path, rule): &(PathBuf, Rule)| Unused {
            file: path.display().to_string(),
            line: rule.line,
            rule: rule.text.clone(),
        };
        unused.map(describe).collect()
    }
}

impl Rule {
    fn matches(&self, finding: &Finding) -> bool {
        if !self.faults.contains(&finding.fault) || (self.spares_errors && !finding.is_warning) {
            return false;
        }
        let steps = || finding.traces.iter().flat_map(|trace| &trace.steps);
        let frames = || steps().flat_map(frames_of);
        let has_name = |pattern: &str| {
            let locks = steps().filter_map(|step| step.lock.name.clone());
            (locks.chain(frames().flat_map(names_of))).any(|name| matches(pattern, &name))
        };
        let has_thread = |pattern: &str| {
            let mut names = finding.traces.iter().flat_map(|it| &it.thread.name);
            names.any(|name| matches(pattern, name))
        };
        let has_place = |function: &str, place: &str| {
            frames().any(|frame| {
                matches(function, frame.function.as_deref().unwrap_or_default())
                    && is_at(frame, place)
            })
        };
        if self.pattern == "*" || self.pattern == finding.summary || has_name(&self.pattern) {
            return true;
        }
        // The rest are the forms in which a report prints things.
        let pattern = without_lead(&self.pattern);
        if let Some(thread) = pattern.strip_prefix("thread ").map(str::trim_start) {
            return has_thread(quoted(thread).unwrap_or(thread));
        }
        if let Some(name) = quoted(pattern) {
            return has_name(name) || has_thread(name);
        }
        match pattern.strip_suffix(')').and_then(|it| it.rsplit_once('(')) {
            Some(("", place)) => has_place("*", place),
            Some((function, "")) => has_name(function),
            Some((function, place)) => has_place(function.trim_end(), place),
            None => {
                has_name(pattern)
                    || has_place("*", pattern)
                    || steps().any(|step| step.lock.location == pattern)
                    || (pattern.rsplit_once(' ')).is_some_and(|it| has_place(it.0, it.1))
            }
        }
    }
}

fn frames_of(step: &Step) -> impl Iterator<Item = &Frame> {
    let origin = step.lock.origin.iter().flat_map(|origin| &origin.stack);
    step.stack.iter().chain(origin)
}

fn names_of(frame: &Frame) -> Vec<String> {
    let mut names = Vec::from_iter(frame.function.clone());
    for path in frame.file.iter().chain(&frame.module) {
        names.extend([path.clone(), file_name(path)]);
    }
    if let (Some(file), Some(line)) = (&frame.file, frame.line) {
        names.push(format!("{}:{line}", file_name(file)));
    }
    names
}

/// `place` is `FILE:LINE` or `MODULE+OFFSET`.
fn is_at(frame: &Frame, place: &str) -> bool {
    let ends_in = |path: &Option<String>, separator, number: String| {
        let (Some(path), Some((file, wanted))) = (path, place.rsplit_once(separator)) else {
            return false;
        };
        matches(wanted, &number) && (matches(file, path) || matches(&format!("*/{file}"), path))
    };
    frame
        .line
        .is_some_and(|line| ends_in(&frame.file, ':', line.to_string()))
        || ends_in(&frame.module, '+', format!("{:#x}", frame.offset))
}

fn without_lead(mut pattern: &str) -> &str {
    let is_lead = |word: &str| {
        LEAD_WORDS
            .split(' ')
            .any(|it| it.eq_ignore_ascii_case(word))
    };
    while let Some((word, rest)) = pattern.split_once(char::is_whitespace) {
        let rest = rest.trim_start();
        // Any word may name the kind of a quoted object; `lock (a.c:1)` is a function.
        if word == "thread"
            || rest.starts_with('(')
            || quoted(pattern).is_some()
            || !(is_lead(word) || rest.starts_with('`'))
        {
            break;
        }
        pattern = rest;
    }
    pattern
}

/// What stands between the quotation mark with which `text` begins and the one that closes it.
fn quoted(text: &str) -> Option<&str> {
    let between =
        |&(open, close): &(char, char)| Some(text.strip_prefix(open)?.split_once(close)?.0);
    QUOTES.iter().find_map(between)
}

/// Whether `pattern`, in which `*` stands for anything, matches all of `text`.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text
        .strip_prefix(first)
        .and_then(|text| text.strip_suffix(last));
    inner
        .and_then(|inner| {
            middle
                .split('*')
                .try_fold(inner, |text, part| Some(text.split_once(part)?.1))
        })
        .is_some()
}

/// Bytes that are not text become U+FFFD, which only a comment may hold.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &bytes
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
    };
    match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn parse(bytes: &[u8]) -> std::result::Result<Vec<Rule>, (usize, String)> {
    let text = decode(bytes).replace("\r\n", "\n");
    let lines = (1..).zip(text.split(['\n', '\r']));
    lines
        .filter_map(|(number, line)| {
            parse_line(number, line)
                .map_err(|problem| (number, problem))
                .transpose()
        })
        .collect()
}

fn parse_line(number: usize, line: &str) -> std::result::Result<Option<Rule>, String> {
    // Files that were joined with `cat` have byte-order marks in the middle too.
    let is_blank =
        |character: char| character.is_whitespace() || matches!(character, '\u{feff}' | '\u{1a}');
    // A `#` inside a word is part of it, as in `{lambda()#1}`, and so is one between quotes.
    let is_quoted = |at: usize| {
        let mut starts = line[..at].char_indices().map(|it| it.0);
        let opens = |start: usize| line[..start].ends_with([' ', ':']);
        starts.any(|start| {
            opens(start) && quoted(&line[start..]).is_some_and(|it| start + it.len() >= at)
        })
    };
    let comment = line
        .match_indices('#')
        .find(|&(at, _)| line[..at].chars().next_back().is_none_or(is_blank) && !is_quoted(at));
    let line = line[..comment.map_or(line.len(), |found| found.0)].trim_matches(is_blank);
    if line.is_empty() {
        return Ok(None);
    }
    if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err("this line is not UTF-8 text; save the file as UTF-8".into());
    }
    let (class, pattern) = line
        .split_once(':')
        .ok_or_else(|| format!("expected CLASS:PATTERN, found `{line}`"))?;
    let class = class.trim();
    let (faults, spares_errors) = parse_class(&class.to_ascii_lowercase()).ok_or_else(|| {
        let kinds = FAULTS.map(Fault::code).join(", ");
        format!("unknown class `{class}`; write deadlock, order, misuse, * or a kind: {kinds}")
    })?;
    match pattern.trim() {
        "" => Err(format!(
            "`{line}` has no pattern; `{class}:*` would match everything"
        )),
        pattern => Ok(Some(Rule {
            line: number,
            text: line.into(),
            faults,
            spares_errors,
            pattern: pattern.into(),
            has_matched: Cell::new(false),
        })),
    }
}

/// The faults that a label stands for, and whether it is only for warnings.
fn parse_class(label: &str) -> Option<(Vec<Fault>, bool)> {
    let (severity, class) = match label.strip_suffix(']').and_then(|it| it.split_once('[')) {
        Some(pair) => pair,
        None => match label {
            "error" | "warning" => (label, "*"),
            "probable deadlock" => ("warning", "deadlock"),
            "possible deadlock" => ("", "order"),
            _ => ("", label),
        },
    };
    let is_meant = |fault: &Fault| ["*", fault.class(), fault.code()].contains(&class);
    let faults = Vec::from_iter(FAULTS.into_iter().filter(is_meant));
    (["", "error", "warning"].contains(&severity) && !faults.is_empty())
        .then_some((faults, severity == "warning"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names() {
        for (pattern, text) in [
            ("a", "a"),
            ("*", ""),
            ("a*", "a"),
            ("*b*d", "abcbd"),
            ("f[*]", "f[12]"),
        ] {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [("a", "ab"), ("a*a", "a"), ("*b", "ba"), ("*c*b*", "abc")] {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
    }

    #[test]
    fn every_common_encoding_gives_the_same_rules() {
        let text = "\u{feff}# known\r\n Order : ns::f::{lambda()#1} # why\r\rmisuse:café";
        let expected = [
            (2, Fault::LockOrder, "ns::f::{lambda()#1}"),
            (4, Fault::DestroyedWhileHeld, "café"),
        ];
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in [
            text.as_bytes().to_vec(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            let rules = parse(&bytes).unwrap();
            let found = rules.iter().map(|it| (it.line, it.faults[0], &*it.pattern));
            assert_eq!(Vec::from_iter(found), expected);
        }
    }

    #[test]
    fn a_quoted_name_may_hold_a_hash() {
        let rules = parse(b"cycle: thread \"worker #1\" # it's \"known\"").unwrap();
        assert_eq!(rules[0].pattern, "thread \"worker #1\"");
    }

    #[test]
    fn a_bad_line_is_named() {
        let cases: [(&[u8], &str); 4] = [
            (b"# caf\xe9\r\ntransfer", "expected CLASS:PATTERN"),
            (b"\nrace:x", "unknown class `race`"),
            (b"order:a\norder:", "has no pattern"),
            (b"\norder:caf\xe9", "not UTF-8"),
        ];
        for (bytes, expected) in cases {
            let (line, problem) = parse(bytes).unwrap_err();
            assert!(line == 2 && problem.contains(expected), "{line}: {problem}");
        }
    }
}
