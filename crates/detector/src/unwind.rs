//! Stack unwinding on x86-64, one frame at a time and without allocating.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Pointer, Register, RegisterRule,
    UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, X86_64,
};
use rsync_posix_formats::watch::Registers;

/// How to get from a frame to its caller's, packed so that it can be cached.
///
/// Bit 0 says that the frame is measured from `rbp`, not `rsp`, and bit 1 that its code looks
/// unoptimised. The next six give the word below the frame's top in which `rbp` is saved, or 0; the
/// rest give the distance to its top in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule(pub u32);

const FROM_BP: u32 = 1;
const UNOPTIMISED: u32 = 2;
const FLAG_BITS: u32 = 2;
const SLOT_BITS: u32 = 6;
const WORD: u64 = 8;
/// A larger frame is taken for a sign of wrong unwind tables.
const MAX_FRAME: u64 = 1 << 20;

impl Rule {
    /// For the outermost frame, and those that cannot be crossed: signal frames, generated code.
    pub const STOP: Self = Self(0);
    pub const BITS: u32 = FLAG_BITS + SLOT_BITS + (MAX_FRAME / WORD).ilog2();

    /// Looks up the frame that `pc` returns into. `memory` gives the bytes from an address to the
    /// end of its section or beyond, and `header` is the address of `.eh_frame_hdr`.
    pub fn find<'a>(pc: u64, header: u64, memory: impl Fn(u64) -> Option<&'a [u8]>) -> Self {
        Self::try_find(pc.wrapping_sub(1), header, memory).unwrap_or(Self::STOP)
    }

    fn try_find<'a>(
        call: u64,
        header: u64,
        memory: impl Fn(u64) -> Option<&'a [u8]>,
    ) -> Option<Self> {
        let bases = BaseAddresses::default().set_eh_frame_hdr(header);
        let index = EhFrameHdr::new(memory(header)?, LittleEndian)
            .parse(&bases, 8)
            .ok()?;
        let Pointer::Direct(section) = index.eh_frame_ptr() else {
            return None;
        };
        let frames = EhFrame::new(memory(section)?, LittleEndian);
        let bases = bases.set_eh_frame(section);
        let mut context = UnwindContext::<usize, OnStack>::new_in();
        let row = index
            .table()?
            .unwind_info_for_address(
                &frames,
                &bases,
                &mut context,
                call,
                EhFrame::cie_from_offset,
            )
            .ok()?;
        Self::from_row(row)
    }

    fn from_row(row: &UnwindTableRow<usize, OnStack>) -> Option<Self> {
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        let from_bp = register == X86_64::RBP;
        let slot = match row.register(X86_64::RBP) {
            None | Some(RegisterRule::SameValue) => 0,
            Some(RegisterRule::Offset(offset)) => words(-offset, WORD << SLOT_BITS)?,
            Some(_) => return None,
        };
        let size = words(offset, MAX_FRAME)?;
        let is_ordinary = (from_bp || register == X86_64::RSP)
            && row.register(X86_64::RA) == Some(RegisterRule::Offset(-8));
        // Optimised code may keep a frame pointer too, but then it nearly always needs this register.
        let flags = match (from_bp, row.register(X86_64::R12)) {
            (true, None) => FROM_BP | UNOPTIMISED,
            (true, Some(_)) => FROM_BP,
            (false, _) => 0,
        };
        is_ordinary.then_some(Self((size << SLOT_BITS | slot) << FLAG_BITS | flags))
    }

    #[inline]
    pub fn looks_unoptimised(self) -> bool {
        self.0 & UNOPTIMISED != 0
    }

    /// The caller's registers. `read` fetches a word of the stack.
    #[inline]
    pub fn step(self, frame: Registers, read: impl Fn(u64) -> Option<u64>) -> Option<Registers> {
        let base = if self.0 & FROM_BP != 0 {
            frame.bp
        } else {
            frame.sp
        };
        let top = base.wrapping_add(u64::from(self.0 >> (FLAG_BITS + SLOT_BITS)) * WORD);
        if !(WORD..MAX_FRAME).contains(&top.wrapping_sub(frame.sp)) {
            return None;
        }
        let bp = match u64::from(self.0 >> FLAG_BITS) & ((1 << SLOT_BITS) - 1) {
            0 => frame.bp,
            slot => read(top.wrapping_sub(slot * WORD))?,
        };
        let pc = read(top.wrapping_sub(WORD))?;
        (pc != 0).then_some(Registers { pc, sp: top, bp })
    }
}

fn words(bytes: i64, limit: u64) -> Option<u32> {
    let bytes = u64::try_from(bytes).ok()?;
    (bytes < limit && bytes.is_multiple_of(WORD)).then_some((bytes / WORD) as u32)
}

struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = [(Register, RegisterRule<usize>); 17];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

/// glibc's `struct dl_find_object`: a module of the calling process.
#[repr(C)]
pub struct LoadedModule {
    flags: u64,
    pub start: u64,
    pub end: u64,
    link_map: *const LinkMap,
    eh_frame_header: u64,
    reserved: [u64; 7],
}

#[repr(C)]
struct LinkMap {
    bias: u64,
    name: *const libc::c_char,
}

/// `_dl_find_object`, which takes no lock and allocates nothing.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Loader(unsafe extern "C" fn(u64, *mut LoadedModule) -> libc::c_int);

impl Loader {
    /// `None` before glibc 2.35. Calls `dlsym`, so it is not for lock paths.
    pub fn open() -> Option<Self> {
        // SAFETY: the name is a C string.
        let symbol = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"_dl_find_object".as_ptr()) };
        // SAFETY: the function has this signature, and a null pointer becomes `None`.
        unsafe { std::mem::transmute::<*mut libc::c_void, Option<_>>(symbol) }.map(Self)
    }

    /// Lends `visit` the module that holds `address`, with its load bias and its name, which is
    /// empty for the main program.
    ///
    /// # Safety
    /// If a module holds `address`, it stays loaded during the call.
    pub unsafe fn with_module<T>(
        self,
        address: u64,
        visit: impl FnOnce(&LoadedModule, u64, &[u8]) -> T,
    ) -> Option<T> {
        // SAFETY: zeroes are a valid `LoadedModule`. On success glibc fills it, and its link map
        // and name live as long as the module.
        unsafe {
            let mut module: LoadedModule = std::mem::zeroed();
            if (self.0)(address, &raw mut module) != 0 {
                return None;
            }
            let link_map = module.link_map.as_ref()?;
            Some(visit(
                &module,
                link_map.bias,
                std::ffi::CStr::from_ptr(link_map.name).to_bytes(),
            ))
        }
    }

    /// # Safety
    /// `pc` is a return address on the stack of a thread that cannot return to it meanwhile.
    pub unsafe fn rule(self, pc: u64) -> Rule {
        let find = |module: &LoadedModule, _, _: &[u8]| {
            Rule::find(pc, module.eh_frame_header, |address| {
                (module.start..module.end).contains(&address).then(|| {
                    let length = (module.end - address) as usize;
                    // SAFETY: the module is loaded, and only its unwind tables are read.
                    unsafe { std::slice::from_raw_parts(address as *const u8, length) }
                })
            })
        };
        // SAFETY: code that is yet to be returned to stays loaded.
        unsafe { self.with_module(pc, find) }.unwrap_or(Rule::STOP)
    }
}
