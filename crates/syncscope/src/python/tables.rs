//! The packed tables of a code object. Positions count instructions of two bytes.

/// The position at which a run of instructions ends, and their line.
pub type Span = (u64, Option<u32>);

/// Decodes the line table of Python 3.`minor`.
pub fn lines(minor: u8, table: &[u8], first_line: i32) -> Vec<Span> {
    // Each step is a length in bytes, and a change of line unless it has no line.
    let pairs = table.as_chunks::<2>().0.iter();
    let steps: Vec<(u64, Option<i64>)> = match minor {
        // The change comes after the bytes, and the last run has no end.
        9 => {
            let lengths = pairs
                .clone()
                .map(|it| it[0].into())
                .chain([u32::MAX.into()]);
            let changes = [0].into_iter().chain(pairs.map(|it| it[1] as i8));
            lengths.zip(changes.map(|it| Some(it.into()))).collect()
        }
        10 => pairs
            .map(|&[length, change]| {
                (
                    length.into(),
                    (change != 0x80).then_some((change as i8).into()),
                )
            })
            .collect(),
        _ => table
            .chunk_by(|_, next| next & 0x80 == 0)
            .map(location)
            .collect(),
    };
    let (mut end, mut line) = (0, i64::from(first_line));
    let span = |(length, change): (u64, Option<i64>)| {
        end += length;
        line += change.unwrap_or(0);
        (end / 2, change.and_then(|_| line.try_into().ok()))
    };
    steps.into_iter().map(span).collect()
}

/// From 3.11 an entry begins with a byte whose top bit is set, and which gives its form and length.
fn location(entry: &[u8]) -> (u64, Option<i64>) {
    let change = match entry[0] >> 3 & 15 {
        form @ 10..=12 => Some(i64::from(form - 10)),
        13 | 14 => entry[1..]
            .iter()
            .take(5)
            .position(|byte| byte & 64 == 0)
            .map(|last| {
                let digits = entry[1..=1 + last].iter();
                let number = digits.rfold(0, |sum, byte| sum << 6 | i64::from(byte & 63));
                if number & 1 == 0 {
                    number >> 1
                } else {
                    -(number >> 1)
                }
            }),
        15 => None,
        _ => Some(0),
    };
    (2 * (u64::from(entry[0] & 7) + 1), change)
}

/// Where an exception goes, from 3.11.
#[derive(Clone, Copy)]
pub struct Handler {
    pub position: u64,
    /// How many values stay on the frame's stack.
    pub depth: u64,
    /// True for a `with` statement, and false for a `try`.
    pub keeps_position: bool,
}

pub fn handler(table: &[u8], position: u64) -> Option<Handler> {
    let numbers: Vec<u64> = table
        .split_inclusive(|byte| byte & 64 == 0)
        .map(|digits| {
            digits
                .iter()
                .take(5)
                .fold(0, |sum, byte| sum << 6 | u64::from(byte & 63))
        })
        .collect();
    let covers = |&&[start, length, ..]: &&[u64; 4]| (start..start + length).contains(&position);
    let &[_, _, position, depth] = numbers.as_chunks().0.iter().find(covers)?;
    Some(Handler {
        position,
        depth: depth >> 1,
        keeps_position: depth & 1 == 1,
    })
}
