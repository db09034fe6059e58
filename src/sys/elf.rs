//! Reads the loaded objects' dynamic sections, without the dynamic loader's locks or allocation.
//!
//! ```ignore
//! let clock = Object::named(b"linux-vdso.so.1")?.address_of(b"__vdso_clock_gettime")?;
//! let field = Object::glibc()?.address_of(b"_thread_db_pthread_tid")?;
//! let next = Object::own()?.next_definition(b"syscall")?;
//! ```
//!
//! Those three stop at an object that is never unloaded, and are safe at any time if it is there.
//! A walk to the end of the list races with `dlclose`, so it belongs in the library's start-up.
//! Once that has run, glibc's entries for the standard calls may name ours: `glibc` has the
//! originals.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::{iter, ptr, slice};
use libc::Elf64_Sym as Symbol;

const DT_NEEDED: usize = 1;
const DT_PLTRELSZ: usize = 2;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_SONAME: usize = 14;
const DT_JMPREL: usize = 23;
const DT_INIT_ARRAY: usize = 25;
const DT_INIT_ARRAYSZ: usize = 27;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const DT_RELACOUNT: usize = 0x6fff_fff9;
const DT_VERNEED: usize = 0x6fff_fffe;

const STT_GNU_IFUNC: u8 = 10;
/// In a symbol's version index: only a reference that names the version finds it.
const HIDDEN: u16 = 0x8000;
/// R_X86_64_64, R_X86_64_GLOB_DAT and R_X86_64_JUMP_SLOT.
const ADDRESS_RELOCATIONS: [u32; 3] = [1, 6, 7];

type Strings = *const *const c_char;

/// The public part of `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    path: *const c_char,
    dynamic: *const [usize; 2],
    next: *const LinkMap,
    previous: *const LinkMap,
}

#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: isize,
}

/// `Elf64_Verneed`.
#[repr(C)]
struct NeededFile {
    revision: u16,
    count: u16,
    name: u32,
    first: u32,
    next: u32,
}

/// `Elf64_Vernaux`.
#[repr(C)]
struct NeededVersion {
    hash: u32,
    flags: u16,
    index: u16,
    name: u32,
    next: u32,
}

/// The executable or a shared library. It must stay loaded while this is in use.
#[derive(Clone, Copy, PartialEq)]
pub struct Object(*const LinkMap);

impl Object {
    fn at(map: *const LinkMap) -> Option<Self> {
        (!map.is_null()).then_some(Self(map))
    }

    fn map(&self) -> &LinkMap {
        // SAFETY: the loader's record of an object that is loaded.
        unsafe { &*self.0 }
    }

    /// The first object of the first namespace.
    pub fn executable() -> Option<Self> {
        #[repr(C)]
        struct Rendezvous {
            version: c_int,
            first: *const LinkMap,
        }
        unsafe extern "C" {
            static _r_debug: Rendezvous;
        }
        // SAFETY: the loader sets the field before any library's code runs.
        Self::at(unsafe { _r_debug.first })
    }

    /// The object that holds this code. `None` in a statically linked program.
    pub fn own() -> Option<Self> {
        let dynamic: *const [usize; 2];
        // SAFETY: takes the address of a symbol that the linker defines, or leaves 0.
        unsafe {
            core::arch::asm!(".weak _DYNAMIC", ".hidden _DYNAMIC", "lea {}, [rip + _DYNAMIC]",
                out(reg) dynamic, options(pure, nomem, nostack, preserves_flags));
        }
        if dynamic.is_null() {
            return None;
        }
        let mut objects = Self::executable()?.and_later();
        let own = objects.find(|object| object.map().dynamic == dynamic);
        // Only the loader knows the lists that `dlmopen` made.
        own.or_else(|| Some(Self::containing(dynamic.addr())?.0))
    }

    /// The object that holds `address`, and where its file's header is. Takes the loader's lock.
    pub fn containing(address: usize) -> Option<(Self, usize)> {
        const RTLD_DL_LINKMAP: c_int = 2;
        let mut map = ptr::null_mut();
        // SAFETY: zeroes are a valid `Dl_info`, and both results are writable.
        let (found, info) = unsafe {
            let mut info: libc::Dl_info = core::mem::zeroed();
            let address = address as *const c_void;
            let found = libc::dladdr1(address, &mut info, &mut map, RTLD_DL_LINKMAP);
            (found, info)
        };
        Some((Self::at(map.cast())?, info.dli_fbase.addr())).filter(|_| found != 0)
    }

    /// The object with this SONAME.
    pub fn named(soname: &[u8]) -> Option<Self> {
        Self::own()?.neighbour(soname)
    }

    /// The same in this object's namespace.
    pub fn neighbour(self, soname: &[u8]) -> Option<Self> {
        self.all().find(|it| it.soname() == Some(soname))
    }

    pub fn glibc() -> Option<Self> {
        Self::named(b"libc.so.6")
    }

    /// The objects of this one's namespace as they were loaded, which at start-up is also the
    /// order in which a name is looked for.
    pub fn all(self) -> impl Iterator<Item = Self> + Clone {
        let earlier = iter::successors(Some(self), |it| Self::at(it.map().previous));
        earlier.last().unwrap_or(self).and_later()
    }

    pub fn and_later(self) -> impl Iterator<Item = Self> + Clone {
        iter::successors(Some(self), |it| Self::at(it.map().next))
    }

    /// What `dlsym(RTLD_NEXT, name)` finds for a name that glibc has; glibc's if that came earlier.
    pub fn next_definition(self, name: &[u8]) -> Option<usize> {
        let glibc = Self::glibc()?;
        if self.all().find(|&it| it == self || it == glibc)? == glibc {
            return glibc.address_of(name);
        }
        self.and_later().skip(1).find_map(|it| it.address_of(name))
    }

    /// # Safety
    /// The object's constructors are fit to run now, with the arguments of `main`.
    pub unsafe fn run_constructors(self, count: c_int, arguments: Strings, variables: Strings) {
        type Constructor = unsafe extern "C" fn(c_int, Strings, Strings);
        // The loader never adds the bias to this entry.
        let table = self
            .bias()
            .wrapping_add(self.entry(DT_INIT_ARRAY).unwrap_or(0));
        for index in 0..self.entry(DT_INIT_ARRAYSZ).unwrap_or(0) / size_of::<Constructor>() {
            // SAFETY: the dynamic section gives the table's place and size.
            unsafe { (*(table as *const Constructor).add(index))(count, arguments, variables) };
        }
    }

    /// What to add to an address in the file.
    pub fn bias(self) -> usize {
        self.map().bias
    }

    /// Empty for the executable.
    pub fn path(&self) -> &[u8] {
        // SAFETY: the loader gives every object a string.
        unsafe { CStr::from_ptr(self.map().path) }.to_bytes()
    }

    #[inline(never)]
    pub fn soname(&self) -> Option<&[u8]> {
        self.string(self.entry(DT_SONAME)?)
    }

    #[inline(never)]
    pub fn needs(self, soname: &[u8]) -> bool {
        self.entries()
            .any(|[tag, value]| tag == DT_NEEDED && self.string(value) == Some(soname))
    }

    /// The address of the default version of `name`, if this object defines it.
    pub fn address_of(self, name: &[u8]) -> Option<usize> {
        self.symbols()?.address_of(name)
    }

    /// `None` for an object without a GNU hash table, which linkers have written since 2006.
    #[inline(never)]
    pub fn symbols(self) -> Option<Symbols> {
        Some(Symbols {
            bias: self.bias(),
            hashes: self.table(DT_GNU_HASH)?,
            entries: self.table(DT_SYMTAB)?,
            names: self.table(DT_STRTAB)?,
            versions: self.table(DT_VERSYM),
        })
    }

    /// The words in which the loader puts, or will put, the addresses of named symbols.
    pub fn references(self) -> impl Iterator<Item = Reference> {
        let relocations = |table, size| -> &[Relocation] {
            let count = self.entry(size).unwrap_or(0) / size_of::<Relocation>();
            // SAFETY: the dynamic section gives the table's place and size.
            let view = |start| unsafe { slice::from_raw_parts(start, count) };
            self.table(table).map_or(&[], view)
        };
        let relative = self.entry(DT_RELACOUNT).unwrap_or(0);
        let data = relocations(DT_RELA, DT_RELASZ).iter().skip(relative);
        data.chain(relocations(DT_JMPREL, DT_PLTRELSZ))
            .filter(|it| ADDRESS_RELOCATIONS.contains(&it.kind) && it.addend == 0)
            .map(move |it| Reference {
                object: self,
                symbol: it.symbol as usize,
                slot: self.bias().wrapping_add(it.offset) as *mut usize,
            })
    }

    fn entries(self) -> impl Iterator<Item = [usize; 2]> {
        let start = self.map().dynamic;
        // SAFETY: the section ends with a tag of 0, where this stops.
        let read = move |index| (!start.is_null()).then(|| unsafe { *start.add(index) });
        (0..).map_while(read).take_while(|[tag, _]| *tag != 0)
    }

    #[inline(never)]
    fn entry(self, tag: usize) -> Option<usize> {
        Some(self.entries().find(|entry| entry[0] == tag)?[1])
    }

    fn table<T>(self, tag: usize) -> Option<*const T> {
        let bias = if self.is_relocated() { 0 } else { self.bias() };
        Some(self.entry(tag)?.wrapping_add(bias) as *const T)
    }

    /// Whether the loader has added the bias to the dynamic section's addresses. It cannot in a
    /// read-only one, such as the vDSO's.
    #[inline(never)]
    fn is_relocated(self) -> bool {
        const FAR: usize = 1 << 32;
        let (symbols, bias) = (self.entry(DT_SYMTAB).unwrap_or(0), self.bias());
        let is_near = |address: usize| address.abs_diff(self.map().dynamic.addr()) < FAR;
        match (is_near(symbols), is_near(symbols.wrapping_add(bias))) {
            (true, false) => true,
            (false, true) => false,
            // A small bias, as under Valgrind. The wrong reading may then be the nearer one, but
            // the symbols come early in the file.
            _ => symbols as isize >= bias as isize,
        }
    }

    #[inline(never)]
    fn string(&self, offset: usize) -> Option<&[u8]> {
        let names: *const c_char = self.table(DT_STRTAB)?;
        // SAFETY: the offset comes from this object's own tables.
        Some(unsafe { CStr::from_ptr(names.add(offset)) }.to_bytes())
    }
}

pub struct Reference {
    object: Object,
    symbol: usize,
    pub slot: *mut usize,
}

impl Reference {
    pub fn name(&self) -> Option<&[u8]> {
        let entries: *const Symbol = self.object.table(DT_SYMTAB)?;
        // SAFETY: the index comes from the object's own relocation.
        let offset = unsafe { (*entries.add(self.symbol)).st_name };
        self.object.string(offset as usize)
    }

    /// The version that it asks for, if any.
    pub fn version(&self) -> Option<&[u8]> {
        let indices: *const u16 = self.object.table(DT_VERSYM)?;
        // The loader never relocates this entry.
        let offset = self.object.entry(DT_VERNEED)?;
        let mut file = self.object.bias().wrapping_add(offset) as *const NeededFile;
        // SAFETY: the first table has an entry for each symbol. The other is lists, which are
        // linked by offsets and end with one of 0.
        unsafe {
            let index = *indices.add(self.symbol) & !HIDDEN;
            loop {
                let mut version: *const NeededVersion =
                    file.byte_add((*file).first as usize).cast();
                for _ in 0..(*file).count {
                    if (*version).index & !HIDDEN == index {
                        return self.object.string((*version).name as usize);
                    }
                    version = version.byte_add((*version).next as usize);
                }
                if (*file).next == 0 {
                    return None;
                }
                file = file.byte_add((*file).next as usize);
            }
        }
    }

    pub fn value(&self) -> usize {
        // SAFETY: the loader wrote this word, which in packed data need not be aligned.
        unsafe { self.slot.read_unaligned() }
    }
}

/// An object's dynamic symbol table, for many look-ups.
#[derive(Clone, Copy)]
pub struct Symbols {
    bias: usize,
    hashes: *const u32,
    entries: *const Symbol,
    names: *const u8,
    versions: Option<*const u16>,
}

/// One version of a name.
#[derive(Clone, Copy)]
pub struct Definition {
    entry: *mut Symbol,
    bias: usize,
    pub is_default: bool,
}

impl Symbols {
    pub fn start(&self) -> usize {
        self.entries.addr()
    }

    /// The default version, or else any.
    #[inline(never)]
    pub fn address_of(&self, name: &[u8]) -> Option<usize> {
        let best = self.definitions(name).max_by_key(|it| it.is_default);
        best.map(Definition::address)
    }

    pub fn definitions(&self, name: &[u8]) -> impl Iterator<Item = Definition> {
        let hash = name.iter().fold(5381_u32, |hash, &byte| {
            hash.wrapping_mul(33).wrapping_add(byte.into())
        });
        // SAFETY: the indices below follow the GNU hash table's format, and stay inside it.
        let word = |index: u32| unsafe { *self.hashes.add(index as usize) };
        let (bucket_count, first_hashed) = (word(0), word(1));
        let buckets = 4 + 2 * word(2);
        let chain = move |index: u32| word(buckets + bucket_count + (index - first_hashed));
        let first = hash.checked_rem(bucket_count).map(|it| word(buckets + it));
        // The low bit marks a bucket's last symbol.
        let following = move |&index: &u32| (chain(index) & 1 == 0).then_some(index + 1);
        iter::successors(first.filter(|&index| index != 0), following)
            .filter(move |&index| chain(index) | 1 == hash | 1)
            .filter_map(|index| self.definition(index as usize, name))
    }

    #[inline(never)]
    fn definition(&self, index: usize, name: &[u8]) -> Option<Definition> {
        // SAFETY: the index is from the hash table. The comparison stops at the first difference,
        // so it does not pass the end of the stored name.
        unsafe {
            let entry = self.entries.add(index).cast_mut();
            let stored = self.names.add((*entry).st_name as usize);
            let mut bytes = name.iter().chain(&[0]).enumerate();
            let matches = bytes.all(|(at, &byte)| *stored.add(at) == byte);
            (matches && (*entry).st_shndx != 0).then(|| Definition {
                entry,
                bias: self.bias,
                is_default: self.versions.is_none_or(|it| *it.add(index) & HIDDEN == 0),
            })
        }
    }
}

impl Definition {
    pub fn address(self) -> usize {
        // SAFETY: an entry of a loaded object.
        let Symbol {
            st_value, st_info, ..
        } = unsafe { *self.entry };
        let address = self.bias.wrapping_add(st_value as usize);
        if st_info & 0xf != STT_GNU_IFUNC {
            return address;
        }
        // SAFETY: such a symbol is a function that returns the address.
        unsafe { core::mem::transmute::<usize, extern "C" fn() -> usize>(address)() }
    }

    /// Makes every later look-up that ends here find the function at `address`.
    ///
    /// # Safety
    /// The table is writable, and the function can stand in for the old one.
    pub unsafe fn redirect(self, address: usize) {
        // SAFETY: the caller's promise. One store, since the loader may be reading.
        unsafe {
            if (*self.entry).st_info & 0xf != STT_GNU_IFUNC {
                let value = address.wrapping_sub(self.bias) as u64;
                (&raw mut (*self.entry).st_value).write_volatile(value);
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn look_ups_agree_with_the_loader() {
        let (own, glibc) = (Object::own().unwrap(), Object::glibc().unwrap());
        for name in [c"pthread_cond_wait", c"strlen", c"syscall", c"no_such_name"] {
            // SAFETY: the name ends in a NUL.
            let expected = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }.addr();
            assert_eq!(glibc.address_of(name.to_bytes()).unwrap_or(0), expected);
            assert_eq!(own.next_definition(name.to_bytes()).unwrap_or(0), expected);
        }
    }

    #[test]
    fn tables_are_found_wherever_an_object_was_linked_and_loaded() {
        let mut section = [[DT_SYMTAB, 0], [0, 0]];
        let section = &raw mut section;
        for size in [0x1000, 0x400_0000] {
            let symbols = section.addr() - size;
            let start = symbols - 0x300;
            let (low, high) = (start - 0x10_8000, start + 0x10_8000);
            let always = [0, 0x40_0000, start / 4 * 3, 0xffff_ffff_ff70_0000];
            let both_ways = always.into_iter().flat_map(|at| [(at, true), (at, false)]);
            for (linked_at, is_relocated) in both_ways.chain([(low, true), (high, true)]) {
                let bias = start.wrapping_sub(linked_at);
                let value = symbols.wrapping_sub(if is_relocated { 0 } else { bias });
                // SAFETY: a local array.
                unsafe { (*section)[0][1] = value };
                let map = LinkMap {
                    bias,
                    path: ptr::null(),
                    dynamic: section.cast(),
                    next: ptr::null(),
                    previous: ptr::null(),
                };
                let found = Object(&map).table::<u8>(DT_SYMTAB).unwrap();
                assert_eq!(found.addr(), symbols, "{linked_at:x} {is_relocated}");
            }
        }
    }

    #[test]
    fn the_vdso_is_readable() {
        let vdso = Object::named(b"linux-vdso.so.1").unwrap();
        let address = vdso.address_of(b"__vdso_clock_gettime").unwrap();
        assert!(Object::containing(address).unwrap().0 == vdso);
    }
}
