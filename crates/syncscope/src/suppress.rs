//! Suppression files: lines of `CLASS:PATTERN`.

use std::path::PathBuf;

use rsync_posix_detector::naming::file_name;
use rsync_posix_detector::report::{Finding, Frame};

use crate::failure::{Context, Failure, Result};

const CLASSES: [&str; 4] = ["deadlock", "order", "misuse", "*"];

#[derive(Default)]
pub struct Suppressions(Vec<Rule>);

#[derive(Debug, PartialEq)]
struct Rule {
    class: &'static str,
    pattern: String,
}

impl Suppressions {
    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut rules = Vec::new();
        for path in paths {
            let bytes = std::fs::read(path).cannot(format_args!("read {}", path.display()))?;
            let located =
                |(line, problem)| Failure::new(format!("{}:{line}: {problem}", path.display()));
            rules.extend(parse(&bytes).map_err(located)?);
        }
        Ok(Self(rules))
    }

    /// Whether a rule matches any lock, function, source file or module in `finding`.
    pub fn silences(&self, finding: &Finding) -> bool {
        let mut names = Vec::new();
        for step in finding.traces.iter().flat_map(|trace| &trace.steps) {
            names.extend(step.lock.name.clone());
            let origin = step.lock.origin.iter().flat_map(|origin| &origin.stack);
            names.extend(step.stack.iter().chain(origin).flat_map(names_of));
        }
        self.0.iter().any(|rule| {
            [finding.fault.class(), "*"].contains(&rule.class)
                && names.iter().any(|name| matches(&rule.pattern, name))
        })
    }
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
            parse_line(line)
                .map_err(|problem| (number, problem))
                .transpose()
        })
        .collect()
}

fn parse_line(line: &str) -> std::result::Result<Option<Rule>, String> {
    // Files that were joined with `cat` have byte-order marks in the middle too.
    let is_blank =
        |character: char| character.is_whitespace() || matches!(character, '\u{feff}' | '\u{1a}');
    // A `#` inside a word is part of it, as in `{lambda()#1}`.
    let comment = line
        .match_indices('#')
        .find(|&(at, _)| line[..at].chars().next_back().is_none_or(is_blank));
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
    let class = CLASSES
        .into_iter()
        .find(|known| known.eq_ignore_ascii_case(class.trim()))
        .ok_or_else(|| {
            format!(
                "unknown class `{}`; the classes are {}",
                class.trim(),
                CLASSES.join(", ")
            )
        })?;
    match pattern.trim() {
        "" => Err(format!(
            "`{line}` has no pattern; `{class}:*` would match everything"
        )),
        pattern => Ok(Some(Rule {
            class,
            pattern: pattern.into(),
        })),
    }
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
        let expected =
            [("order", "ns::f::{lambda()#1}"), ("misuse", "café")].map(|(class, pattern)| Rule {
                class,
                pattern: pattern.into(),
            });
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in [
            text.as_bytes().to_vec(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(parse(&bytes).unwrap(), expected);
        }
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
