//! The report for a terminal, and the wording that other formats share with it.

use std::fmt::{Result, Write};

use rsync_posix_detector::report::Frame;
use rsync_posix_detector::text::Grouped;
use rsync_posix_detector::text::Printable;

use crate::notes;
use crate::profile::{Clock, Profile, Row, Site};
use crate::report::{Inspection, NamedObject, Report};

/// How many objects of the ranking get their call sites shown, and how many sites each.
const DETAILED_ROWS: usize = 5;
const SITES: usize = 3;
/// A call site is told by this many frames, since the innermost is often a wrapper.
pub const SITE_DEPTH: usize = 2;

pub const COLUMNS: [&str; 7] = [
    "waited",
    "acquired",
    "contended",
    "median",
    "p99",
    "worst",
    "held",
];

pub fn write(out: &mut String, report: &Report, top: usize) -> Result {
    let mut sections = Vec::new();
    let mut section = |write: &dyn Fn(&mut String) -> Result| {
        let mut text = String::new();
        write(&mut text).map(|()| sections.extend((!text.is_empty()).then_some(text)))
    };
    section(&|out| match report.interruption {
        Some("timeout") => writeln!(out, "timeout: this is where every thread was"),
        Some(signal) => writeln!(
            out,
            "interrupted by {signal}: this is where every thread was"
        ),
        None => Ok(()),
    })?;
    for inspection in &report.inspections {
        section(&|out| write_inspection(out, inspection))?;
    }
    section(&|out| {
        report
            .named_objects
            .iter()
            .try_for_each(|it| write_objects(out, it))
    })?;
    section(&|out| {
        report
            .profile
            .iter()
            .try_for_each(|it| write_profile(out, it, top))
    })?;
    for finding in &report.findings {
        section(&|out| write!(out, "{finding}"))?;
    }
    section(&|out| write_coverage(out, report))?;
    section(&|out| {
        remarks(report)
            .iter()
            .try_for_each(|remark| writeln!(out, "note: {}", Printable(remark)))
    })?;
    out.write_str(&sections.join("\n"))
}

fn write_coverage(out: &mut String, report: &Report) -> Result {
    let Some(it) = report.coverage.filter(|it| it.processes > 0) else {
        return Ok(());
    };
    writeln!(
        out,
        "check: {} in {}, {}, {} and {}",
        match report.errors().count() as u64 {
            0 => "no problems found".into(),
            count => counted(count, "problem", "problems") + " found",
        },
        counted(it.processes, "process", "processes"),
        counted(it.threads, "thread", "threads"),
        counted(it.locks, "lock", "locks"),
        counted(it.nestings, "nesting", "nestings"),
    )
}

pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// What was silenced or dropped, and the notes.
pub fn remarks(report: &Report) -> Vec<String> {
    let times = |(what, &count): (&String, &u64)| {
        if count == 1 {
            what.clone()
        } else {
            format!("{what} ({count} times)")
        }
    };
    let suppressed =
        (report.suppressed > 0).then(|| format!("findings suppressed: {}", report.suppressed));
    suppressed
        .into_iter()
        .chain(report.gaps.iter().map(times))
        .chain(notes::of(report))
        .collect()
}

fn write_inspection(out: &mut String, inspection: &Inspection) -> Result {
    let Inspection {
        pid,
        name,
        threads,
        traces,
        is_watched,
        is_last_seen,
        problem,
    } = inspection;
    let verb = if *is_last_seen {
        "was last seen with"
    } else {
        "has"
    };
    let plural = if *threads == 1 { "" } else { "s" };
    writeln!(
        out,
        "process {pid} (\"{}\") {verb} {threads} thread{plural}",
        Printable(name)
    )?;
    write!(out, "{}", Grouped(traces))?;
    if let Some(problem) = problem {
        writeln!(out, "\n  note: {problem}")?;
    }
    if !is_watched
        && traces
            .iter()
            .flat_map(|trace| &trace.steps)
            .any(|step| step.lock.kind.nests())
    {
        writeln!(
            out,
            "\n  note: where locks were taken, and who holds a spinlock or a read lock, is recorded only"
        )?;
        writeln!(
            out,
            "        under `syncscope run` or LIBRSYNC_OPTIONS=deadlock=report"
        )?;
    }
    Ok(())
}

fn write_objects(out: &mut String, objects: &[NamedObject]) -> Result {
    if objects.is_empty() {
        return writeln!(out, "no named objects");
    }
    for object in objects {
        writeln!(
            out,
            "{} {}: {}",
            object.kind,
            Printable(&object.name),
            Printable(&object.state())
        )?;
        for (verb, parties) in [
            ("held by", &object.holders),
            ("awaited by", &object.waiters),
        ] {
            parties
                .iter()
                .try_for_each(|party| writeln!(out, "  {verb} {party}"))?;
        }
    }
    Ok(())
}

fn write_profile(out: &mut String, profile: &Profile, top: usize) -> Result {
    let (ranking, clock) = (profile.ranking(), profile.clock());
    writeln!(out, "profile: {}", headline(profile, &ranking))?;
    if ranking.is_empty() {
        return Ok(());
    }
    write!(out, "\n  #")?;
    COLUMNS
        .iter()
        .try_for_each(|column| write!(out, " {column:>9}"))?;
    writeln!(out, "  object")?;
    for (rank, row) in (1..).zip(ranking.iter().take(top)) {
        write!(out, "{rank:>3}")?;
        cells(row, clock)
            .iter()
            .try_for_each(|cell| write!(out, " {cell:>9}"))?;
        writeln!(out, "  {}", label(row))?;
    }
    if ranking.len() > top {
        writeln!(
            out,
            "    and {} more; --top shows them",
            ranking.len() - top
        )?;
    }
    for (rank, row) in (1..).zip(
        ranking
            .iter()
            .take(top.min(DETAILED_ROWS))
            .filter(|row| row.waits > 0),
    ) {
        writeln!(out, "\n{rank:>3} {}", label(row))?;
        if let Some(origin) = row
            .lock
            .origin
            .as_ref()
            .filter(|it| row.lock.name.is_none() && it.stack.len() > 1)
        {
            writeln!(
                out,
                "      {} at {}",
                origin.verb(),
                site_name(&origin.stack[..origin.stack.len().min(3)])
            )?;
        }
        for (title, weight) in site_lists(row) {
            for (index, (stack, site)) in row
                .top_sites(SITE_DEPTH, weight)
                .iter()
                .take(SITES)
                .enumerate()
            {
                let title = if index == 0 { title } else { "" };
                writeln!(
                    out,
                    "      {title:<16} {:>9}  {}",
                    duration(clock.nanoseconds(weight(site))),
                    site_name(stack)
                )?;
            }
        }
    }
    Ok(())
}

pub fn headline(profile: &Profile, ranking: &[&Row]) -> String {
    let waited = profile
        .clock()
        .nanoseconds(ranking.iter().map(|row| row.waited).sum());
    format!(
        "threads waited {} in all, in a run of {}",
        duration(waited),
        duration(profile.elapsed().as_nanos() as u64)
    )
}

type Weight = fn(&Site) -> u64;

/// The sites that waited, and those that made them wait.
pub fn site_lists(row: &Row) -> [(&'static str, Weight); 2] {
    let cause = if row.lock.kind.is_owned() {
        "while held from"
    } else {
        "until woken at"
    };
    [
        ("waited at", |site| site.waited),
        (cause, |site| site.caused),
    ]
}

pub fn site_name(stack: &[Frame]) -> String {
    match stack {
        [] => "an unknown site".into(),
        _ => stack
            .iter()
            .map(Frame::to_string)
            .collect::<Vec<_>>()
            .join(" from "),
    }
}

pub fn label(row: &Row) -> String {
    let lock = &row.lock;
    if !lock.location.is_empty() {
        return lock.to_string();
    }
    let origin = lock
        .origin
        .as_ref()
        .map(|it| match it.stack.get(1).filter(|_| row.shares_site) {
            Some(caller) => format!(" {} from {caller}", it.verb()),
            None => format!(" {} at {}", it.verb(), it.stack[0]),
        });
    let count = match (row.objects, row.has_more) {
        (0, _) => " (those not listed by name)".into(),
        (1, false) => String::new(),
        (objects, false) => format!(" ({objects} of them)"),
        (objects, true) => format!(" (over {objects} of them)"),
    };
    format!("{}{}{count}", lock.kind.noun(), origin.unwrap_or_default())
}

/// In the order of [`COLUMNS`].
pub fn cells(row: &Row, clock: Clock) -> [String; 7] {
    let time = |ticks| {
        if ticks == 0 {
            "-".into()
        } else {
            duration(clock.nanoseconds(ticks))
        }
    };
    [
        time(row.waited),
        row.uses().to_string(),
        format!("{:.1}%", 100.0 * row.contended_share()),
        time(row.percentile(50)),
        time(row.percentile(99)),
        time(row.worst),
        time(row.held),
    ]
}

/// Three significant digits.
pub fn duration(nanoseconds: u64) -> String {
    let (scale, unit) = match nanoseconds {
        0..1_000 => return format!("{nanoseconds} ns"),
        1_000..999_500 => (1e3, "us"),
        999_500..999_500_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    let value = nanoseconds as f64 / scale;
    let decimals = usize::from(value < 9.995) + usize::from(value < 99.95);
    format!("{value:.decimals$} {unit}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn durations_have_three_digits() {
        let cases = [
            (999, "999 ns"),
            (1_234, "1.23 us"),
            (99_960, "100 us"),
            (999_600, "1.00 ms"),
            (12_340_000_000, "12.3 s"),
        ];
        for (nanoseconds, expected) in cases {
            assert_eq!(super::duration(nanoseconds), expected);
        }
    }
}
