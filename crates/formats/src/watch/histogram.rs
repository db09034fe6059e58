use core::ops::Range;

use super::cell::U64;

/// Counts of durations in ticks, in buckets that are at most an eighth as wide as their values.
#[repr(C)]
pub struct Histogram(pub [U64; Histogram::BUCKETS]);

const STEP_BITS: u32 = 3;

impl Histogram {
    /// The last bucket starts at about 2^45 ticks: hours.
    pub const BUCKETS: usize = 43 << STEP_BITS;

    pub fn bucket_of(ticks: u64) -> usize {
        let shift = (ticks | 1).ilog2().saturating_sub(STEP_BITS);
        (((shift as usize) << STEP_BITS) + (ticks >> shift) as usize).min(Self::BUCKETS - 1)
    }

    pub fn ticks_of(bucket: usize) -> Range<u64> {
        let shift = (bucket >> STEP_BITS).saturating_sub(1);
        let leading = (bucket - (shift << STEP_BITS)) as u64;
        leading << shift..(leading + 1) << shift
    }
}

#[cfg(test)]
mod tests {
    use super::Histogram;

    #[test]
    fn buckets_are_narrow_and_leave_no_gap() {
        let mut next = 0;
        for bucket in 0..Histogram::BUCKETS {
            let ticks = Histogram::ticks_of(bucket);
            assert_eq!(ticks.start, next);
            assert_eq!(Histogram::bucket_of(ticks.start), bucket);
            assert_eq!(Histogram::bucket_of(ticks.end - 1), bucket);
            assert!(ticks.end - ticks.start <= (ticks.start / 8).max(1));
            next = ticks.end;
        }
        assert_eq!(Histogram::bucket_of(u64::MAX), Histogram::BUCKETS - 1);
    }
}
