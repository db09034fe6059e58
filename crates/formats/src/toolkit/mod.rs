//! The files behind semaphore sets, waitable objects, channels and allocators.
//!
//! To look at one from outside, read [`Header::SIZE`] bytes for [`Header::decode`], then the first
//! [`Header::described_length`] bytes for [`describe`]. The rest of a file is bulk data, and may be
//! large. The decoders take no lock, so the picture of a busy object may be blurred.
//! `docs/internals/formats.md` has the layouts.

pub mod allocator;
pub mod channel;
mod fields;
mod header;
pub mod queue;
pub mod semset;
pub mod waitable;

pub use fields::{MAX_THREAD_ID, Process, Span, Thread};
pub use header::{Error, Family, Header, Shape, VERSION};

/// What an object holds, and who waits for it.
#[derive(Clone, Copy)]
pub enum Description<'a> {
    SemaphoreSet(semset::View<'a>),
    Waitable(waitable::View<'a>),
    Channel(channel::View<'a>),
    Allocator(allocator::View<'a>),
}

/// `Damaged` also if a field of the body holds what it never could. Fields are not compared with
/// each other, since they may have been read at different times.
pub fn describe(bytes: &[u8]) -> Result<Description<'_>, Error> {
    let header = Header::decode(bytes)?;
    let described = bytes.get(..header.described_length());
    let file = fields::Fields(described.ok_or(Error::Damaged)?);
    let description = match header.shape {
        Shape::SemaphoreSet(layout) => Description::SemaphoreSet(semset::View { file, layout }),
        Shape::Waitable(kind) => Description::Waitable(waitable::View { file, kind }),
        Shape::Channel(layout) => Description::Channel(channel::View { file, layout }),
        Shape::Allocator(layout) => Description::Allocator(allocator::View { file, layout }),
    };
    let is_sound = match description {
        Description::SemaphoreSet(view) => view.is_sound(),
        Description::Waitable(view) => view.is_sound(),
        Description::Channel(view) => view.is_sound(),
        Description::Allocator(view) => view.is_sound(),
    };
    is_sound.then_some(description).ok_or(Error::Damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header {
        shape: Shape::SemaphoreSet(semset::Layout { count: 3 }),
        pid_namespace: 7,
    };

    #[test]
    fn a_header_survives_encoding() {
        assert_eq!(Header::decode(&HEADER.encode()), Ok(HEADER));
    }

    #[test]
    fn every_flipped_header_bit_is_noticed() {
        for bit in 0..Header::SIZE * 8 {
            let mut bytes = HEADER.encode();
            bytes[bit / 8] ^= 1 << (bit % 8);
            match Header::decode(&bytes) {
                Err(Error::UnknownVersion(_)) => assert!((8..12).contains(&(bit / 8))),
                other => assert_eq!(other, Err(Error::Damaged)),
            }
        }
    }

    #[test]
    fn a_short_file_is_damaged() {
        assert_eq!(describe(&HEADER.encode()).err(), Some(Error::Damaged));
        assert_eq!(describe(&[]).err(), Some(Error::Damaged));
    }
}
