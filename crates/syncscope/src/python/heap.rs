//! Python's objects, read from outside while the program may change them. Any pointer may be
//! stale, so every read can fail and every length has a limit.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use rsync_posix_detector::process::Process;

use super::layout::Layout;

/// An object's address.
pub type Object = u64;

const PAGE: u64 = 4096;
const MAX_TEXT: u64 = 4096;
const MAX_BYTES: u64 = 1 << 22;
/// The rest of a longer container is not looked at.
const MAX_ITEMS: u64 = 2048;

const TYPE: u64 = 8;
const LENGTH: u64 = 16;

/// Bits of a type's flags.
const INLINE_VALUES: u64 = 1 << 2;
const MANAGED_DICT: u64 = 1 << 4;
const CLASS: u64 = 1 << 9;
const LIST: u64 = 1 << 25;
const TUPLE: u64 = 1 << 26;
const STRING: u64 = 1 << 28;
const DICT: u64 = 1 << 29;
const METATYPE: u64 = 1 << 31;

pub struct Heap {
    pub process: Rc<Process>,
    pub layout: Layout,
    pages: RefCell<HashMap<u64, Option<Vec<u8>>>>,
    type_names: RefCell<HashMap<Object, Option<String>>>,
}

impl Heap {
    pub fn new(process: Rc<Process>, layout: Layout) -> Self {
        Self {
            process,
            layout,
            pages: RefCell::default(),
            type_names: RefCell::default(),
        }
    }

    pub fn read(&self, mut address: u64, length: u64) -> Option<Vec<u8>> {
        let end = address.checked_add(length)?;
        let (mut bytes, mut pages) = (Vec::new(), self.pages.borrow_mut());
        while address < end {
            let start = address / PAGE * PAGE;
            let page = pages.entry(start).or_insert_with(|| {
                let mut page = vec![0; PAGE as usize];
                self.process.memory().read(&mut page, start).map(|()| page)
            });
            let part =
                &page.as_ref()?[(address - start) as usize..(end - start).min(PAGE) as usize];
            bytes.extend(part);
            address += part.len() as u64;
        }
        Some(bytes)
    }

    pub fn word(&self, base: u64, offset: u64) -> Option<u64> {
        let bytes = self.read(base.wrapping_add(offset), 8)?;
        Some(u64::from_ne_bytes(bytes.try_into().ok()?))
    }

    pub fn int(&self, base: u64, offset: u64) -> Option<i32> {
        self.word(base, offset).map(|word| word as i32)
    }

    /// `None` for null too. From 3.14, references in a frame have tags in their low bits.
    pub fn pointer(&self, base: u64, offset: u64) -> Option<Object> {
        Some(self.word(base, offset)? & !3).filter(|&it| it != 0)
    }

    fn c_string(&self, address: u64) -> Option<String> {
        let bytes = (address..)
            .take(128)
            .map_while(|at| self.read(at, 1)?.pop());
        String::from_utf8(bytes.take_while(|&byte| byte != 0).collect()).ok()
    }

    pub fn type_name(&self, object: Object) -> Option<String> {
        let class = self.pointer(object, TYPE)?;
        let read = || self.c_string(self.word(class, 24)?);
        self.type_names
            .borrow_mut()
            .entry(class)
            .or_insert_with(read)
            .clone()
    }

    fn flags(&self, class: Object) -> u64 {
        self.word(class, 168).unwrap_or(0)
    }

    fn is(&self, object: Object, flag: u64) -> bool {
        self.pointer(object, TYPE)
            .is_some_and(|class| self.flags(class) & flag != 0)
    }

    pub fn bytes(&self, object: Object) -> Option<Vec<u8>> {
        let length = self.word(object, LENGTH).filter(|&it| it <= MAX_BYTES)?;
        self.read(object + 32, length)
    }

    pub fn text(&self, object: Object) -> Option<String> {
        let state = self.word(object, 32).filter(|_| self.is(object, STRING))?;
        let (width, is_compact, is_ascii) = (state >> 2 & 7, state & 32 != 0, state & 64 != 0);
        if !is_compact || ![1, 2, 4].contains(&width) {
            return None;
        }
        let start = object + self.layout.text[usize::from(!is_ascii)];
        let bytes = self.read(start, self.word(object, LENGTH)?.min(MAX_TEXT) * width)?;
        let character = |unit: &[u8]| {
            let code = unit
                .iter()
                .rfold(0, |code, &byte| code << 8 | u32::from(byte));
            char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
        };
        Some(bytes.chunks(width as usize).map(character).collect())
    }

    /// A non-negative `int` of up to 64 bits.
    pub fn number(&self, object: Object) -> Option<u64> {
        let size = self
            .word(object, LENGTH)
            .filter(|_| self.type_name(object).as_deref() == Some("int"))?;
        let digits = if self.layout.minor >= 12 {
            size >> 3
        } else {
            size
        };
        (0..Some(digits).filter(|&it| it <= 3)?).try_rfold(0, |sum: u64, index| {
            Some(sum << 30 | self.int(object, 24 + 4 * index)? as u64)
        })
    }

    /// Of a list or a tuple.
    pub fn items(&self, object: Object) -> Option<Vec<Object>> {
        let start = match () {
            () if self.is(object, LIST) => self.pointer(object, 24)?,
            // From 3.14 a tuple keeps its hash.
            () if self.is(object, TUPLE) => object + if self.layout.minor >= 14 { 32 } else { 24 },
            () => return None,
        };
        (0..self.word(object, LENGTH)?.min(MAX_ITEMS))
            .map(|index| self.word(start, 8 * index))
            .collect()
    }

    /// The keys and values of a `dict`.
    pub fn entries(&self, dict: Object) -> Option<Vec<(Object, Object)>> {
        let keys = self.pointer(dict, 32).filter(|_| self.is(dict, DICT))?;
        self.pairs(keys, self.pointer(dict, 40))
    }

    /// `values` is there if many objects share `keys`.
    fn pairs(&self, keys: u64, values: Option<u64>) -> Option<Vec<(Object, Object)>> {
        let (count, first, stride) = if self.layout.minor >= 11 {
            let [_, index_bits, kind, ..] = self.word(keys, 8)?.to_ne_bytes();
            let stride = if kind == 0 { 24 } else { 16 };
            (self.word(keys, 24)?, 32 + (1 << index_bits.min(40)), stride)
        } else {
            let size = self.word(keys, 8)?.min(1 << 31);
            let width = match size {
                ..=0xff => 1,
                0x100..=0xffff => 2,
                _ => 4,
            };
            (self.word(keys, 32)?, 40 + size * width, 24)
        };
        // From 3.13 the values have a header, which begins with their number.
        let (room, header) = match values {
            Some(values) if self.layout.minor >= 13 => (self.word(values, 0)? & 0xff, 8),
            _ => (MAX_ITEMS, 0),
        };
        let pair = |index: u64| {
            let key = first + stride * (index + 1) - 16;
            let value = match values {
                Some(values) => self.pointer(values, header + 8 * index),
                None => self.pointer(keys, key + 8),
            };
            self.pointer(keys, key).zip(value)
        };
        Some((0..count.min(room)).filter_map(pair).collect())
    }

    pub fn named(&self, pairs: Option<Vec<(Object, Object)>>) -> Vec<(String, Object)> {
        let name = |(key, value)| Some((self.text(key)?, value));
        pairs.into_iter().flatten().filter_map(name).collect()
    }

    /// Of a class that is written in Python, or of an instance of one.
    pub fn attributes(&self, object: Object) -> Vec<(String, Object)> {
        self.named(self.attribute_pairs(object))
    }

    pub fn attribute(&self, object: Object, name: &str) -> Option<Object> {
        self.attributes(object)
            .into_iter()
            .find(|it| it.0 == name)
            .map(|it| it.1)
    }

    fn attribute_pairs(&self, object: Object) -> Option<Vec<(Object, Object)>> {
        if self.is(object, METATYPE) {
            return self.entries(
                self.pointer(object, 264)
                    .filter(|_| self.flags(object) & CLASS != 0)?,
            );
        }
        let class = self.pointer(object, TYPE)?;
        let flags = Some(self.flags(class)).filter(|flags| flags & CLASS != 0)?;
        if self.layout.minor < 11 || flags & MANAGED_DICT == 0 {
            let offset = self.word(class, 288).filter(|&it| it as i64 > 0)?;
            return self.entries(self.pointer(object, offset)?);
        }
        // An instance gets a dictionary only when one is asked for.
        let before = |bytes: u64| self.word(object, bytes.wrapping_neg());
        let values = match (self.layout.minor, before(24)?) {
            (11, 0) => before(32)?,
            (12, tagged) if tagged & 1 == 1 => tagged.wrapping_add(1),
            (13.., 0) if flags & INLINE_VALUES != 0 => object.wrapping_add(self.word(class, 32)?),
            (_, dict) => return self.entries(dict),
        };
        self.pairs(self.pointer(class, self.layout.shared_keys)?, Some(values))
    }
}
