//! The report as one web page, with a lane for each thread. It has no script and fetches nothing.

use std::collections::BTreeSet;
use std::fmt::{Result, Write};

use super::report::{Account, Report, last_words, location};
use super::story::{Part, count};
use crate::output::{escaped, write_page_head};

const PRINTED_LINES: usize = 60;

pub fn write(out: &mut String, report: &Report) -> Result {
    let command = escaped(&report.command.join(" "));
    write_page_head(out, &command)?;
    writeln!(out, "<style>\n{}</style>", include_str!("lanes.css"))?;
    writeln!(
        out,
        "<h1>{}</h1>\n<code>{command}</code>",
        escaped(&report.headline())
    )?;
    report
        .caveat()
        .iter()
        .try_for_each(|caveat| writeln!(out, "<p>{caveat}</p>"))?;
    report
        .notes
        .iter()
        .try_for_each(|note| writeln!(out, "<p>Note: {}.</p>", prose(note)))?;
    if let Some(account) = &report.account {
        write_lanes(out, account)?;
        write_printed(
            out,
            report,
            account,
            &last_words(account.all_lines(), PRINTED_LINES),
        )?;
    }
    for (number, account) in (1..).zip(report.outputs.iter().flatten()) {
        writeln!(
            out,
            "<h2>Output {number}, in {}: the program {}</h2>",
            count(account.count, "run"),
            account.ending.phrase()
        )?;
        write_printed(
            out,
            report,
            account,
            &report.output_excerpt(account, PRINTED_LINES),
        )?;
        writeln!(out, "<details><summary>How it comes about</summary>")?;
        write_lanes(out, account)?;
        writeln!(out, "</details>")?;
    }
    writeln!(out, "</html>")
}

/// With what is between backquotes as code.
fn prose(text: &str) -> String {
    let part = |(index, part): (usize, &str)| {
        if index % 2 == 1 {
            format!("<code>{}</code>", escaped(part))
        } else {
            escaped(part)
        }
    };
    text.split('`').enumerate().map(part).collect()
}

fn write_printed(out: &mut String, report: &Report, account: &Account, lines: &[String]) -> Result {
    if !lines.is_empty() {
        writeln!(out, "<pre>{}</pre>", escaped(&lines.join("\n")))?;
    }
    report
        .replay_command(account)
        .iter()
        .try_for_each(|command| {
            writeln!(
                out,
                "<p>To see it again: <code>{}</code></p>",
                escaped(command)
            )
        })
}

fn write_lanes(out: &mut String, account: &Account) -> Result {
    let story = &account.story;
    let mut parts = story.short();
    if !story.stuck.is_empty() {
        parts.push(Part::Omission("and none of these can go on".into()));
    }
    let first_stuck = parts.len();
    parts.extend(
        story
            .stuck
            .iter()
            .map(|chapter| Part::Chapter(chapter.thread, chapter.rows())),
    );
    let threads: BTreeSet<u32> = parts
        .iter()
        .filter_map(|part| {
            if let Part::Chapter(thread, _) = part {
                Some(*thread)
            } else {
                None
            }
        })
        .collect();
    let column = |thread: u32| threads.range(..=thread).count();
    // The first row has the names, and the stuck threads share the last.
    let row = |index: usize| index.min(first_stuck) + 2;

    writeln!(out, "<p>Time runs downwards: {}.</p>", account.shape())?;
    let failed = if account.ending.is_failure() {
        " failed"
    } else {
        ""
    };
    writeln!(
        out,
        "<div class=\"scroll\"><div class=\"lanes{failed}\" style=\"--lanes: {}\">",
        threads.len().max(1)
    )?;
    for &thread in &threads {
        let (column, end) = (column(thread), row(parts.len() - 1) + 1);
        writeln!(
            out,
            "<h3 style=\"grid-column: {column}\">{}</h3>",
            escaped(&story.title(thread))
        )?;
        writeln!(
            out,
            "<div class=\"lane\" style=\"grid-area: 2 / {column} / {end}\"></div>"
        )?;
    }
    for (index, part) in parts.iter().enumerate() {
        let (thread, rows) = match part {
            Part::Chapter(thread, rows) => (*thread, rows),
            Part::Omission(text) => {
                writeln!(
                    out,
                    "<p class=\"aside\" style=\"grid-row: {}\">{text}</p>",
                    row(index)
                )?;
                continue;
            }
        };
        writeln!(
            out,
            "<ol class=\"turn\" aria-label=\"{}\" style=\"grid-area: {} / {}\">",
            escaped(&story.title(thread)),
            row(index),
            column(thread)
        )?;
        for row in rows {
            write!(
                out,
                "<li class=\"{}\"><span>{}</span>",
                format!("{:?}", row.action).to_lowercase(),
                prose(&row.text)
            )?;
            if let Some(frame) = row.frame {
                write!(
                    out,
                    "<code>{} {}</code>",
                    escaped(&location(frame)),
                    escaped(frame.source.as_deref().unwrap_or_default())
                )?;
            }
        }
        writeln!(out, "</ol>")?;
    }
    writeln!(out, "</div></div>")
}
