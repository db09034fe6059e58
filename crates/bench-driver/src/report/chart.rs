//! The chart: bars that grow from glibc's line on a logarithmic axis, so a loss shows like a gain.

use plotters::coord::types::RangedCoordi32;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::host::Host;
use crate::options::Options;
use crate::outcome::{Outcome, confidence};
use crate::suite::{OURS, Result};

const WIDTH: i32 = 820;
const LEFT: i32 = 210;
const RIGHT: i32 = 750;
const TOP: i32 = 100;
const BAR: i32 = 8;
const GAP: i32 = 9;
const TICKS: [f64; 15] = [
    0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0, 500.0,
];
const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
const GRID: RGBColor = RGBColor(0xe2, 0xe2, 0xe2);
/// The Okabe-Ito colours, which stay distinct for colour-blind readers.
const COLOURS: [u32; 7] = [
    0x0072b2, 0xe69f00, 0x999999, 0x009e73, 0xcc79a7, 0x56b4e9, 0xd55e00,
];

fn colour(rival: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[rival % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

fn font(size: i32, colour: RGBColor, anchor: HPos) -> TextStyle<'static> {
    ("sans-serif", size)
        .into_font()
        .color(&colour)
        .pos(Pos::new(anchor, VPos::Center))
}

pub fn render(title: &str, options: &Options, host: &Host, outcomes: &[Outcome]) -> Result<String> {
    let rivals: Vec<_> = options.rivals().collect();
    let rows: Vec<_> = outcomes
        .iter()
        .filter(|it| it.cell.charted && !it.failed)
        .collect();
    let ratios = rows
        .iter()
        .flat_map(|row| rivals.iter().filter_map(|peer| row.ratio(peer)));
    let (low, high) = ratios.fold((0.5, 2.0), |(low, high), it| {
        (it.low.min(low), it.high.max(high))
    });
    // One wild round must not squeeze the rest.
    let (low, high) = (low.max(0.01), high.min(500.0));
    let x = |ratio: f64| ratio.clamp(low, high);
    let row_height = GAP + BAR * rivals.len() as i32;
    let bottom = TOP + row_height * rows.len() as i32;

    let mut svg = String::new();
    let page =
        SVGBackend::with_string(&mut svg, (WIDTH as u32, bottom as u32 + 16)).into_drawing_area();
    let write = |text: &str, size, colour, anchor, at| {
        page.draw_text(text, &font(size, colour, anchor), at)
    };
    page.fill(&WHITE)?;
    write(title, 20, INK, HPos::Left, (16, 20))?;
    let method = format!(
        "{} CPUs, glibc {}. Medians of {} alternating rounds; lines are {:.0}% intervals. Logarithmic scale; right is faster.",
        host.cpus.len(),
        host.glibc,
        options.rounds,
        100.0 * confidence(options.rounds),
    );
    write(&method, 15, INK, HPos::Left, (16, 42))?;
    for (index, &peer) in rivals.iter().enumerate() {
        let x = LEFT + 110 * index as i32;
        page.draw(&Rectangle::new(
            [(x, 60), (x + 11, 71)],
            colour(index).filled(),
        ))?;
        let name = if peer == OURS { "rsync-posix" } else { peer };
        write(name, 15, INK, HPos::Left, (x + 16, 66))?;
    }

    // Ratios across, and pixels down.
    let axes = Cartesian2d::<LogCoord<f64>, RangedCoordi32>::new(
        (low..high).log_scale(),
        0..bottom + 1,
        (LEFT..RIGHT, 0..bottom + 1),
    );
    let plot = page.apply_coord_spec(axes);
    for tick in TICKS.into_iter().filter(|tick| (low..=high).contains(tick)) {
        let (label, line) = if tick == 1.0 {
            ("glibc".into(), INK)
        } else {
            (format!("{tick}×"), GRID)
        };
        plot.draw(&PathElement::new([(tick, TOP - 4), (tick, bottom)], line))?;
        plot.draw(&Text::new(
            label,
            (tick, TOP - 13),
            font(14, INK, HPos::Center),
        ))?;
    }
    for (row, top) in rows.iter().zip((TOP..).step_by(row_height as usize)) {
        let middle = top + (row_height - GAP) / 2;
        write(&row.cell.name, 15, INK, HPos::Right, (LEFT - 12, middle))?;
        for (index, &peer) in rivals.iter().enumerate() {
            let Some(ratio) = row.ratio(peer) else {
                continue;
            };
            let y = top + BAR * index as i32;
            plot.draw(&Rectangle::new(
                [(1.0, y), (x(ratio.median), y + BAR - 1)],
                colour(index).filled(),
            ))?;
            plot.draw(&PathElement::new(
                [(x(ratio.low), y + 3), (x(ratio.high), y + 3)],
                INK,
            ))?;
            if peer == OURS {
                let decimals = if ratio.median < 10.0 { 2 } else { 0 };
                let label = format!("{:.decimals$}×", ratio.median);
                write(&label, 15, colour(index), HPos::Right, (WIDTH - 16, middle))?;
            }
        }
    }
    page.present()?;
    drop((plot, page));
    Ok(svg)
}
