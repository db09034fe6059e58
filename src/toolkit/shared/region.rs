//! The file behind an object: creation, opening and checks.

use super::table::{Shared, Table};
use crate::sys::file::{Descriptor, File};
use crate::sys::memory::{Mapping, PAGE_SIZE};
use crate::sys::robust::List;
use crate::sys::shm::{self, Path};
use crate::sys::{Errno, Result, process};
use crate::watch;
use core::ffi::CStr;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use nix::sys::memfd::MFdFlags;
use rsync_posix_formats::toolkit::{Error, Family, Header, Shape, Span};

pub trait Object: Send + Sized + 'static {
    const FAMILY: Family;

    /// The kind and the address by which diagnostics know this handle.
    fn watched_as(&self) -> (watch::Kind, usize);

    /// `EBADMSG` if the region is of another family.
    fn attach(region: Region) -> Result<Self>;

    /// Whether the locks of an object that was just opened can be trusted.
    fn is_sound(&self) -> bool;

    /// Releases what the calling thread can, and says whether the memory may now be unmapped.
    fn let_go(&self) -> bool;
}

/// A mapped file whose header and length agree.
pub struct Region {
    mapping: ManuallyDrop<Mapping>,
    shape: Shape,
    identity: Identity,
    path: Option<Path>,
}

/// A device and an inode: the same in every process, and unique while the file is mapped.
pub type Identity = (u64, u64);

impl Region {
    /// Makes an object, which gets its name, if any, only once `initialise` has succeeded.
    pub fn create<T: Object>(
        name: Option<&CStr>,
        mode: u32,
        shape: Shape,
        initialise: impl Fn(&T) -> Result,
    ) -> Result<T> {
        let build = |file: &File| {
            let header = Header {
                shape,
                pid_namespace: process::pid_namespace(),
            };
            file.resize(shape.file_length())?;
            // Whatever is used before it is reserved lies in the first page.
            shm::reserve(file, PAGE_SIZE)?;
            let region = Self::map(file, shape, name)?;
            let header = header.encode();
            // SAFETY: the file is longer than a header, and nobody else has it yet.
            unsafe { region.mapping.start::<[u8; _]>().write(header) };
            let object = T::attach(region)?;
            initialise(&object).map(|()| object)
        };
        let Some(name) = name else {
            return build(&File::anonymous(c"rsync-object", MFdFlags::empty())?);
        };
        if mode & !0o777 != 0 {
            return Err(Errno::EINVAL);
        }
        let mut object = Err(Errno::EINVAL);
        shm::create(&Path::new(T::FAMILY.prefix(), name)?, mode, |file| {
            object = Ok(build(file)?);
            Ok(())
        })?;
        object
    }

    pub fn open<T: Object>(name: &CStr) -> Result<T> {
        let file = shm::open(&Path::new(T::FAMILY.prefix(), name)?)?;
        let mut bytes = [0; Header::SIZE];
        let length = file.read_at(0, &mut bytes).or(Err(Errno::EBADMSG))?;
        let header = Header::decode(&bytes[..length]).map_err(|error| match error {
            Error::Damaged => Errno::EBADMSG,
            Error::UnknownVersion(_) => Errno::EPROTO,
        })?;
        let namespaces = [header.pid_namespace, process::pid_namespace()];
        if namespaces[0] != namespaces[1] && !namespaces.contains(&0) {
            return Err(Errno::new(libc::EXDEV));
        }
        let object = T::attach(Self::map(&file, header.shape, Some(name))?)?;
        if object.is_sound() {
            Ok(object)
        } else {
            Err(Errno::EBADMSG)
        }
    }

    fn map(file: &File, shape: Shape, name: Option<&CStr>) -> Result<Self> {
        let status = file.status()?;
        if status.st_size as usize != shape.file_length() {
            return Err(Errno::EBADMSG);
        }
        let path = name.map(|name| Path::new(shape.family().prefix(), name));
        let path = path.transpose()?;
        Ok(Self {
            mapping: ManuallyDrop::new(Mapping::shared(file, shape.file_length())?),
            shape,
            #[cfg(not(loom))]
            identity: (status.st_dev, status.st_ino),
            #[cfg(loom)]
            identity: (0, crate::sys::model::serial_number()),
            path,
        })
    }

    /// Removes the name, unless it has come to mean another object.
    pub fn unlink(&self) -> Result {
        let Some(path) = &self.path else {
            return Ok(());
        };
        let unlinked = shm::open(path).and_then(|file| {
            let status = file.status()?;
            if (status.st_dev, status.st_ino) == self.identity {
                path.unlink()?;
            }
            Ok(())
        });
        match unlinked {
            Err(Errno::ENOENT) => Ok(()),
            result => result,
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Names the object within this process.
    pub fn address(&self) -> usize {
        self.mapping.address()
    }

    /// # Safety
    /// Any bytes are a valid `T`, which may change under a shared reference; `span` belongs to
    /// this region's shape; and the table is not used once the region is gone.
    #[cfg(not(loom))]
    pub unsafe fn table<T>(&self, span: Span) -> Table<T> {
        assert!(span.end() <= self.shape.file_length() && size_of::<T>() <= span.stride);
        // SAFETY: the span is inside the mapping and aligned; the caller promises the rest.
        unsafe {
            let start = NonNull::new_unchecked(self.mapping.start::<u8>()).add(span.offset);
            Table::new(start.cast(), span.stride, span.count)
        }
    }

    /// A model's atomics need constructing, and cannot have the file's layout.
    #[cfg(loom)]
    pub unsafe fn table<T: Default>(&self, span: Span) -> Table<T> {
        let (stride, count) = (size_of::<T>() + span.stride, span.count.min(4));
        let memory = Vec::leak(vec![0_u64; stride * count / 8]);
        let start = NonNull::from(memory).cast::<T>();
        // SAFETY: the memory has room for every element, and is never freed.
        unsafe {
            (0..count).for_each(|index| start.byte_add(index * stride).write(T::default()));
            Table::new(start, stride, count)
        }
    }

    /// # Safety
    /// As for `table`.
    pub unsafe fn single<T: Default>(&self, span: Span) -> Shared<T> {
        assert!(span.count == 1);
        // SAFETY: the caller's promise.
        Shared(unsafe { self.table(span) })
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // Damage can hide that this thread holds a liveness lock here. Its next lock would then
        // crash.
        let memory = self.address()..self.address() + self.shape.file_length();
        if cfg!(loom) || !List::own().is_ok_and(|list| list.leads_into(memory)) {
            // SAFETY: this is its last use.
            unsafe { ManuallyDrop::drop(&mut self.mapping) }
        }
    }
}

/// Removes a name, whatever state its file is in.
pub fn unlink(family: Family, name: &CStr) -> Result {
    Path::new(family.prefix(), name)?.unlink()
}
