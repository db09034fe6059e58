//! The report for a terminal.

use std::fmt::{Result, Write};

use rsync_posix_detector::text::Printable;
use rsync_posix_explorer_protocol::Action;

use super::report::{Account, Report, last_words, lines, location};
use super::story::{Part, Row, count};

/// A longer source line pushes its own row's text aside, and not all the others'.
const SOURCE_WIDTH: usize = 44;
const PRINTED_LINES: usize = 8;
const OUTPUT_LINES: usize = 20;

pub fn write(out: &mut String, report: &Report) -> Result {
    if let Some(account) = report.account.as_ref().filter(|it| it.ending.is_failure()) {
        write!(out, "error[{}]: ", account.ending.kind())?;
    }
    writeln!(out, "{}", Printable(&report.headline()))?;
    if let Some(account) = &report.account {
        write_story(out, account)?;
        if report.search.is_some() {
            write_printed(out, account)?;
        }
        writeln!(out, "\n  {}", account.shape())?;
        report
            .replay_command(account)
            .iter()
            .try_for_each(|command| writeln!(out, "  to see it again: {}", Printable(command)))?;
    }
    for (number, account) in (1..).zip(report.outputs.iter().flatten()) {
        writeln!(
            out,
            "\noutput {number}, in {}: the program {}",
            count(account.count, "run"),
            account.ending.phrase()
        )?;
        let lines = report.output_excerpt(account, OUTPUT_LINES);
        lines
            .iter()
            .try_for_each(|line| writeln!(out, "  | {}", Printable(line)))?;
        if lines.is_empty() {
            writeln!(out, "  (it prints nothing)")?;
        }
        match report.replay_command(account) {
            Some(command) => writeln!(out, "  {}", Printable(&command))?,
            None => writeln!(out, "  its schedule does not give it again")?,
        }
    }
    if report.outputs.is_some() {
        writeln!(out)?;
    }
    report
        .caveat()
        .iter()
        .try_for_each(|caveat| writeln!(out, "{caveat}"))?;
    report
        .notes
        .iter()
        .try_for_each(|note| writeln!(out, "note: {}", Printable(note)))
}

fn write_story(out: &mut String, account: &Account) -> Result {
    let story = &account.story;
    let parts = story.short();
    let stuck: Vec<_> = story
        .stuck
        .iter()
        .map(|chapter| (chapter.thread, chapter.rows()))
        .collect();
    let chapters = parts.iter().filter_map(|part| {
        if let Part::Chapter(_, rows) = part {
            Some(rows)
        } else {
            None
        }
    });
    let rows: Vec<[String; 2]> = chapters
        .chain(stuck.iter().map(|it| &it.1))
        .flatten()
        .map(columns)
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .filter(|&it| it <= SOURCE_WIDTH)
            .max()
            .unwrap_or(0)
    };
    let (place_width, source_width) = (width(0), width(1));
    let write_chapter = |out: &mut String, thread: u32, rows: &[Row]| {
        writeln!(out, "  {}", Printable(&story.title(thread)))?;
        rows.iter().try_for_each(|row| {
            let [place, source] = columns(row);
            let mark = if matches!(row.action, Action::Preempted | Action::Crash) {
                '>'
            } else {
                ' '
            };
            writeln!(
                out,
                "  {mark} {place:place_width$}  {source:source_width$}  {}",
                Printable(&row.text)
            )
        })
    };
    writeln!(out)?;
    for part in &parts {
        match part {
            Part::Chapter(thread, rows) => write_chapter(out, *thread, rows)?,
            Part::Omission(text) => writeln!(out, "  ... {text} ...")?,
        }
    }
    if !stuck.is_empty() {
        writeln!(out, "\n  and none of these can go on:")?;
    }
    stuck
        .iter()
        .try_for_each(|(thread, rows)| write_chapter(out, *thread, rows))
}

fn columns(row: &Row) -> [String; 2] {
    let source = row.frame.and_then(|frame| frame.source.clone());
    [row.frame.map(location), source].map(|text| Printable(&text.unwrap_or_default()).to_string())
}

fn write_printed(out: &mut String, account: &Account) -> Result {
    for (stream, bytes) in [
        ("output", &account.printed.output),
        ("error", &account.printed.errors),
    ] {
        if !bytes.is_empty() {
            writeln!(out, "\n  standard {stream}:")?;
            last_words(lines(bytes), PRINTED_LINES)
                .iter()
                .try_for_each(|line| writeln!(out, "  | {}", Printable(line)))?;
        }
    }
    Ok(())
}
