//! `syncscope`: explains hangs, checks lock order and profiles contention in unchanged programs.

mod args;
mod check;
mod compare;
mod explore;
mod failure;
mod inspect;
mod launch;
mod list;
mod listener;
mod notes;
mod output;
mod probe;
mod profile;
mod python;
mod report;
mod rights;
mod snapshot;
mod supervise;
mod suppress;
mod symbols;
mod sys;
mod threads;
mod watched;

use std::process::ExitCode;

use args::Request;
use failure::say;

fn main() -> ExitCode {
    let outcome = match args::parse() {
        Request::Watch(options) => supervise::run(&options),
        Request::Compare(options) => compare::run(&options),
        Request::Explore(options) => explore::explore(&options),
        Request::Replay(options) => explore::replay(&options),
        Request::Inspect(pid, destination) => inspect::run(pid, &destination),
        Request::Explain(pid) => inspect::explain(pid),
        Request::Snapshot(pid, destination) => snapshot::run(pid, &destination),
        Request::List(destination) => list::run(&destination),
        Request::Completions(shell) => {
            // clap would panic at a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut args::command(), "syncscope", &mut script);
            output::print(&script).map(|()| 0)
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|failure| {
        say(&failure.message);
        failure.status
    }))
}
