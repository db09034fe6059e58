//! Folded stacks: outermost frame first, the object last, then the microseconds waited.

use std::collections::BTreeMap;
use std::fmt::{Result, Write};

use rsync_posix_detector::report::Frame;

use super::text::label;
use crate::report::Report;

pub fn write(out: &mut String, report: &Report) -> Result {
    let Some(profile) = &report.profile else {
        return Ok(());
    };
    let clock = profile.clock();
    let mut lines = BTreeMap::<String, u64>::new();
    for row in profile.ranking() {
        for (stack, site) in row.top_sites(usize::MAX, |site| site.waited) {
            let names = stack.iter().rev().map(Frame::to_string).chain([label(row)]);
            let path: Vec<String> = names.map(|name| name.replace(';', ",")).collect();
            *lines.entry(path.join(";")).or_default() += clock.nanoseconds(site.waited);
        }
    }
    lines
        .iter()
        .try_for_each(|(path, nanoseconds)| writeln!(out, "{path} {}", nanoseconds.div_ceil(1000)))
}
