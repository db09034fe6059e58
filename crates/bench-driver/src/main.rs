//! The driver of every benchmark: see benches/README.md. The name it is run by chooses the suite.

mod host;
mod options;
mod outcome;
mod process;
mod report;
mod rounds;
mod suite;
mod suites;

use std::fs::{self, File};
use std::io::stdout;
use std::process::ExitCode;

use host::Host;
use options::Options;
use report::{Table, chart, json};
use suite::Result;

/// A missed target is a finding, and leaves the status 0. A run that goes wrong makes it 1.
fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("{}: {error}", process::own_name());
        ExitCode::from(2)
    })
}

fn run() -> Result<ExitCode> {
    let host = Host::describe()?;
    let (spec, mut suite) = suites::named(&process::own_name())?;
    let options = Options::parse(&spec)?;
    let cells = options.choose(suite.cells(&host, &options.arguments)?)?;
    if options.list {
        for cell in &cells {
            let setting = cell.setting.name();
            println!("{:28} {setting:8} {}", cell.name, cell.description);
        }
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(folder) = &options.output {
        fs::create_dir_all(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    }
    process::forward_signals()?;
    for cell in &cells {
        suite.prepare(cell, &options.peers)?;
    }

    let table = Table {
        spec: &spec,
        options: &options,
        host: &host,
    };
    let out = &mut stdout();
    if !options.once {
        println!(
            "{} cells, about {:.0} s.",
            cells.len(),
            rounds::expected_seconds(&cells, &options)
        );
        table.heading(out)?;
    }
    let mut outcomes = Vec::new();
    for (index, cell) in cells.iter().enumerate() {
        let position = format!("[{}/{}]", index + 1, cells.len());
        let outcome = rounds::run(&mut *suite, cell, &options, &host, &position)?;
        if !options.once {
            table.row(out, &outcome)?;
        }
        if options.detail || options.once {
            table.detail(out, &outcome)?;
        }
        outcomes.push(outcome);
    }
    if !options.once {
        table.totals(out, &outcomes)?;
    }

    if let Some(folder) = options.output.as_ref().filter(|_| !options.once) {
        let path = |extension| {
            let path = folder.join(spec.name).with_extension(extension);
            println!("Writing {}", path.display());
            path
        };
        table.whole(&mut File::create(path("txt"))?, &outcomes)?;
        fs::write(path("json"), json::render(&options, &host, &outcomes))?;
        if let Some(title) = spec.chart_title {
            fs::write(
                path("svg"),
                chart::render(title, &options, &host, &outcomes)?,
            )?;
        }
    }
    Ok(u8::from(outcomes.iter().any(|outcome| outcome.failed)).into())
}
