//! A profile as one web page, with no script and nothing to fetch.

use std::collections::BTreeMap;
use std::fmt::{Result, Write};

use rsync_posix_formats::watch::Histogram;

use super::graph::Graph;
use super::text::{
    COLUMNS, SITE_DEPTH, cells, counted, duration, headline, label, remarks, site_lists, site_name,
};
use crate::profile::{Clock, Profile, Row};
use crate::report::Report;

const ROWS: usize = 100;
const SITES: usize = 5;
const GRAPH_NODES: usize = 60;

pub fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// `command` has been escaped.
pub fn write_head(out: &mut String, command: &str) -> Result {
    writeln!(
        out,
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">"
    )?;
    writeln!(
        out,
        r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#
    )?;
    writeln!(
        out,
        r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#
    )?;
    writeln!(
        out,
        "<title>syncscope: {command}</title>\n<style>\n{}</style>",
        include_str!("page.css")
    )
}

pub fn write(out: &mut String, report: &Report) -> Result {
    let command = escaped(&report.command.join(" "));
    write_head(out, &command)?;
    writeln!(out, "<h1>Lock profile</h1>\n<code>{command}</code>")?;
    for finding in &report.findings {
        writeln!(out, "<pre>{}</pre>", escaped(&finding.to_string()))?;
    }
    for remark in remarks(report) {
        writeln!(out, "<p>Note: {}.</p>", escaped(&remark))?;
    }
    report
        .profile
        .iter()
        .try_for_each(|profile| write_profile(out, profile))?;
    writeln!(out, "</html>")
}

fn write_profile(out: &mut String, profile: &Profile) -> Result {
    let (ranking, clock) = (profile.ranking(), profile.clock());
    writeln!(
        out,
        "<h2>Ranking</h2>\n<p>Together, {}.</p>",
        headline(profile, &ranking)
    )?;
    let (awaited, unawaited): (Vec<&Row>, Vec<&Row>) =
        ranking.iter().partition(|row| row.waits > 0);
    write_ranking(out, &awaited, 1, clock)?;
    if !unawaited.is_empty() {
        let objects = counted(unawaited.len() as u64, "object", "objects");
        writeln!(
            out,
            "<details><summary>{objects} that nobody waited for</summary>"
        )?;
        write_ranking(out, &unawaited, awaited.len() + 1, clock)?;
        writeln!(out, "</details>")?;
    }
    write_order(out, &Graph::of(profile, GRAPH_NODES))?;
    writeln!(out, "<h2>Waits</h2>")?;
    if awaited.is_empty() {
        writeln!(out, "<p>No thread had to wait.</p>")?;
    }
    (1..)
        .zip(awaited.iter().take(ROWS))
        .try_for_each(|(rank, row)| write_details(out, rank, row, clock))
}

fn write_ranking(out: &mut String, rows: &[&Row], first_rank: usize, clock: Clock) -> Result {
    let Some(most) = rows.first().map(|row| row.waited.max(1)) else {
        return Ok(());
    };
    write!(
        out,
        r#"<div class="scroll"><table><tr><th>#<th class="name">object"#
    )?;
    COLUMNS
        .iter()
        .try_for_each(|column| write!(out, "<th>{column}"))?;
    for (rank, row) in (first_rank..).zip(rows.iter().take(ROWS)) {
        let share = 100.0 * row.waited as f64 / most as f64;
        write!(
            out,
            "\n<tr><td>{rank}<td class=\"name share\" style=\"--share: {share:.1}%\">"
        )?;
        match row.waits {
            0 => write!(out, "{}", escaped(&label(row)))?,
            _ => write!(out, "<a href=\"#rank-{rank}\">{}</a>", escaped(&label(row)))?,
        }
        cells(row, clock)
            .iter()
            .try_for_each(|cell| write!(out, "<td>{cell}"))?;
    }
    writeln!(out, "\n</table></div>")?;
    if rows.len() > ROWS {
        let more = rows.len() - ROWS;
        writeln!(out, "<p>{more} more are in the JSON report.</p>")?;
    }
    Ok(())
}

fn write_details(out: &mut String, rank: usize, row: &Row, clock: Clock) -> Result {
    writeln!(
        out,
        "<section id=\"rank-{rank}\"><h3>{rank}. {}</h3><div>",
        escaped(&label(row))
    )?;
    write_histogram(out, row, clock)?;
    writeln!(out, "<div>")?;
    for (title, weight) in site_lists(row) {
        let sites = row.top_sites(SITE_DEPTH, weight);
        if !sites.is_empty() {
            write!(out, "<table><caption>{title}</caption>")?;
            for (stack, site) in sites.iter().take(SITES) {
                let time = duration(clock.nanoseconds(weight(site)));
                write!(
                    out,
                    "<tr><td>{time}<td class=\"name\">{}",
                    escaped(&site_name(stack))
                )?;
            }
            writeln!(out, "</table>")?;
        }
    }
    writeln!(out, "</div></div></section>")
}

/// A third of a decade to a bar, from 10 ns to 100 s.
fn write_histogram(out: &mut String, row: &Row, clock: Clock) -> Result {
    const BARS: usize = 30;
    const BAR: usize = 14;
    const BASELINE: f64 = 110.0;
    let lower_edge = |bar: usize| 10f64.powf(1.0 + bar as f64 / 3.0).round() as u64;
    let mut bars = BTreeMap::<usize, u64>::new();
    for (&bucket, count) in &row.histogram {
        let nanoseconds = clock.nanoseconds(Histogram::ticks_of(bucket).start);
        *bars
            .entry(
                (0..BARS)
                    .rfind(|&bar| lower_edge(bar) <= nanoseconds)
                    .unwrap_or(0),
            )
            .or_default() += count;
    }
    let tallest = bars.values().copied().max().unwrap_or(1);
    let width = BARS * BAR;
    writeln!(
        out,
        r#"<svg class="histogram" width="{width}" height="130" role="img" aria-label="Histogram of waits">"#
    )?;
    writeln!(
        out,
        r#"<text y="11">waits by length (tallest bar: {tallest})</text>"#
    )?;
    for (&bar, count) in &bars {
        let height = (90.0 * *count as f64 / tallest as f64).max(1.5);
        write!(
            out,
            r#"<rect x="{}" y="{:.1}" width="{}" height="{height:.1}">"#,
            bar * BAR,
            BASELINE - height,
            BAR - 1
        )?;
        writeln!(
            out,
            "<title>{count} from {} to {}</title></rect>",
            duration(lower_edge(bar)),
            duration(lower_edge(bar + 1))
        )?;
    }
    writeln!(
        out,
        r#"<line x2="{width}" y1="{BASELINE}" y2="{BASELINE}"/>"#
    )?;
    for (bar, text) in [
        (0, "10 ns"),
        (6, "1 us"),
        (12, "100 us"),
        (18, "10 ms"),
        (24, "1 s"),
    ] {
        let x = bar * BAR;
        writeln!(
            out,
            r#"<line x1="{x}" x2="{x}" y1="{BASELINE}" y2="126"/><text x="{}" y="125">{text}</text>"#,
            x + 3
        )?;
    }
    writeln!(out, "</svg>")
}

fn write_order(out: &mut String, graph: &Graph) -> Result {
    const CHARACTERS: usize = 38;
    const WIDTH: usize = 292;
    const HEIGHT: usize = 28;
    const STEP: (usize, usize) = (WIDTH + 70, HEIGHT + 34);
    writeln!(out, "<h2>Lock order</h2>")?;
    if graph.nodes.is_empty() {
        return writeln!(out, "<p>No lock was taken while another was held.</p>");
    }
    write!(
        out,
        "<p>An arrow leads from a held lock to one that was taken inside it. Dashed red arrows form a cycle: "
    )?;
    writeln!(
        out,
        "<code>syncscope check</code> tells whether it can deadlock.</p>"
    )?;
    let mut filled = BTreeMap::<usize, usize>::new();
    let place = |column: usize| {
        let row = filled
            .entry(column)
            .and_modify(|row| *row += 1)
            .or_default();
        (2 + column * STEP.0, 30 + *row * STEP.1)
    };
    let corners: Vec<(usize, usize)> = graph.columns().into_iter().map(place).collect();
    let (width, height) = corners.iter().fold((0, 0), |size, corner| {
        (size.0.max(corner.0), size.1.max(corner.1))
    });
    let (width, height) = (width + WIDTH + 2, height + STEP.1);
    // It shrinks to fit the page, as long as it stays legible.
    let least = width * 3 / 4;
    write!(
        out,
        r#"<div class="scroll"><svg class="order" viewBox="0 0 {width} {height}" "#
    )?;
    write!(
        out,
        r#"style="min-width: {least}px; max-width: {width}px" "#
    )?;
    writeln!(out, r#"role="img" aria-label="Lock-order graph">"#)?;
    write!(
        out,
        r#"<marker id="arrow" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="7" markerHeight="7" orient="auto">"#
    )?;
    writeln!(out, r#"<path d="M0 0L8 4L0 8z"/></marker>"#)?;
    for edge in &graph.edges {
        let ((x1, y1), (x2, y2)) = (corners[edge.from], corners[edge.to]);
        // Neighbours are joined directly; other arrows arc over the boxes, or under them if they go back.
        let points = if x2 == x1 + STEP.0 {
            let (start, middle) = (x1 + WIDTH, HEIGHT / 2);
            [
                (start, y1 + middle),
                (start + 35, y1 + middle),
                (x2 - 35, y2 + middle),
                (x2, y2 + middle),
            ]
        } else if x2 > x1 {
            [
                (x1 + WIDTH - 30, y1),
                (x1 + WIDTH, y1 - 30),
                (x2, y2 - 30),
                (x2 + 30, y2),
            ]
        } else {
            let (start, end) = if edge.from == edge.to {
                (x1 + 70, x2 + 30)
            } else {
                (x1 + 30, x2 + WIDTH - 30)
            };
            [
                (start, y1 + HEIGHT),
                (start, y1 + STEP.1),
                (end, y2 + STEP.1),
                (end, y2 + HEIGHT),
            ]
        };
        let [start, curve @ ..] = points.map(|(x, y)| format!("{x} {y}"));
        let class = if edge.is_on_cycle {
            "edge cycle"
        } else {
            "edge"
        };
        writeln!(
            out,
            r#"<path class="{class}" d="M{start}C{}"/>"#,
            curve.join(" ")
        )?;
    }
    for (row, (x, y)) in graph.nodes.iter().zip(corners) {
        let full = label(row);
        let excess = full.chars().count().saturating_sub(CHARACTERS);
        // The end of a label, with the member or the line, is what tells it from others.
        let short = if excess == 0 {
            full.clone()
        } else {
            std::iter::once('…')
                .chain(full.chars().skip(excess + 1))
                .collect()
        };
        write!(
            out,
            r#"<g><title>{}</title><rect x="{x}" y="{y}" width="{WIDTH}" height="{HEIGHT}" rx="5"/>"#,
            escaped(&full)
        )?;
        writeln!(
            out,
            r#"<text x="{}" y="{}" text-anchor="middle">{}</text></g>"#,
            x + WIDTH / 2,
            y + 18,
            escaped(&short)
        )?;
    }
    writeln!(out, "</svg></div>")?;
    if graph.omitted > 0 {
        writeln!(
            out,
            "<p>{} less contended locks are left out; <code>--dot</code> draws them all.</p>",
            graph.omitted
        )?;
    }
    Ok(())
}
