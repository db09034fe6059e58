//! Spreads keys over a table.

/// Fibonacci hashing: the product with 2⁶⁴ over the golden ratio. Use its high bits, which depend
/// on all of `key`.
#[inline(always)]
pub const fn mix(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A number below `slots`.
#[inline(always)]
pub const fn slot(key: usize, slots: usize) -> usize {
    ((mix(key as u64) as u128 * slots as u128) >> u64::BITS) as usize
}
