//! Runs a cell with the peers taking turns.

use std::io::{IsTerminal, stderr};

use crate::host::{Host, with_stolen_share};
use crate::options::Options;
use crate::outcome::Outcome;
use crate::suite::{Cell, Peer, Result, Run, Sample, Suite};

fn rounds_of(cell: &Cell, peer: &Peer, options: &Options) -> usize {
    let most = [cell.most_rounds, peer.most_rounds].into_iter().flatten();
    most.fold(options.rounds, usize::min) * usize::from(cell.admits(peer))
}

pub fn expected_seconds(cells: &[Cell], options: &Options) -> f64 {
    let of_cell = |cell: &Cell| {
        let runs: usize = options
            .peers
            .iter()
            .map(|peer| rounds_of(cell, peer, options))
            .sum();
        runs as f64 * cell.length * options.milliseconds as f64 / 1000.0
    };
    // Starting and ending the processes takes about a tenth more.
    1.1 * cells.iter().map(of_cell).sum::<f64>()
}

fn progress(text: &str) {
    if stderr().is_terminal() {
        eprint!("\x1b[K{text}\r");
    }
}

/// The samples of each peer that ran, by round.
fn alternate(
    suite: &mut dyn Suite,
    cell: &Cell,
    options: &Options,
    position: &str,
) -> Result<Vec<(String, Vec<Sample>)>> {
    let peers: Vec<_> = options
        .peers
        .iter()
        .filter(|peer| cell.admits(peer))
        .collect();
    let mut samples: Vec<_> = peers
        .iter()
        .map(|peer| (peer.name.clone(), Vec::new()))
        .collect();
    for round in 0..options.rounds {
        progress(&format!(
            "{position} {}, round {} of {}",
            cell.name,
            round + 1,
            options.rounds
        ));
        // A different peer goes first in each round.
        for index in (0..peers.len()).map(|turn| (round + turn) % peers.len()) {
            let peer = peers[index];
            if round < rounds_of(cell, peer, options) {
                let run = Run {
                    cell,
                    peer,
                    milliseconds: options.milliseconds,
                    once: options.once,
                };
                let sample = suite
                    .run(&run)
                    .map_err(|error| format!("on {}: {error}", peer.name))?;
                samples[index].1.push(sample);
            }
        }
    }
    Ok(samples)
}

pub fn run(
    suite: &mut dyn Suite,
    cell: &Cell,
    options: &Options,
    host: &Host,
    position: &str,
) -> Result<Outcome> {
    let (samples, stolen) = host.within(cell.setting, || {
        with_stolen_share(|| alternate(suite, cell, options, position))
    })?;
    let finished = suite.finish();
    let samples = samples.and_then(|samples| finished.map(|()| samples));
    progress("");
    if let Err(error) = &samples {
        eprintln!("{} ({}) failed {error}", cell.name, cell.setting.name());
    }
    Ok(Outcome {
        cell: cell.clone(),
        baseline: options.peers[0].name.clone(),
        failed: samples.is_err(),
        samples: samples.unwrap_or_default(),
        stolen,
    })
}
