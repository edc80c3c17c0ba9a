//! librados and librbd, found at run time, behind safe types. A negative result of theirs is an errno.
#![allow(unsafe_code)]

use crate::Completion;
use libloading::Library;
use nd_base::{Errno, Op, Request};
use nd_sys::Buffer;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};

type Handle = *mut c_void;
type Text = *const c_char;
const EXCLUSIVE: c_int = 0;
const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
/// What every call gets once the cluster has blocklisted this connection.
const BLOCKLISTED: Errno = Errno::ESHUTDOWN;

/// `rbd_config_option_t`.
#[repr(C)]
#[derive(Clone, Copy)]
struct ConfigOption {
    name: Text,
    value: Text,
    source: c_int,
}

macro_rules! functions {
    ($($file:literal { $($name:ident($($argument:ty),*) $(-> $result:ty)?;)* })*) => {
        struct Api {
            $($($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*)*
        }

        fn load() -> Option<Api> {
            $(// SAFETY: these libraries' initialisers ask nothing of their caller.
            let library = unsafe { Library::new($file) }.ok()?;
            // Never unloaded, so its functions stay valid.
            let library = std::mem::ManuallyDrop::new(library);
            $(// SAFETY: the type is that of the function's C declaration, in this major version.
            let $name = *unsafe { library.get(stringify!($name)) }.ok()?;)*)*
            Some(Api { $($($name,)*)* })
        }
    };
}

functions! {
    "librados.so.2" {
        rados_create(*mut Handle, Text) -> c_int;
        rados_conf_read_file(Handle, Text) -> c_int;
        rados_conf_parse_env(Handle, Text) -> c_int;
        rados_conf_set(Handle, Text, Text) -> c_int;
        rados_connect(Handle) -> c_int;
        rados_shutdown(Handle);
        rados_cluster_fsid(Handle, *mut u8, usize) -> c_int;
        rados_get_instance_id(Handle) -> u64;
        rados_blocklist_add(Handle, Text, u32) -> c_int;
        rados_wait_for_latest_osdmap(Handle) -> c_int;
        rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
        rados_ioctx_get_id(Handle) -> i64;
        rados_ioctx_destroy(Handle);
        rados_remove(Handle, Text) -> c_int;
        rados_setxattr(Handle, Text, Text, *const u8, usize) -> c_int;
        rados_getxattrs(Handle, Text, *mut Handle) -> c_int;
        rados_getxattrs_next(Handle, *mut Text, *mut Text, *mut usize) -> c_int;
        rados_getxattrs_end(Handle);
    }
    "librbd.so.1" {
        rbd_open(Handle, Text, *mut Handle, Text) -> c_int;
        rbd_close(Handle) -> c_int;
        rbd_get_size(Handle, *mut u64) -> c_int;
        rbd_get_features(Handle, *mut u64) -> c_int;
        rbd_get_block_name_prefix(Handle, *mut u8, usize) -> c_int;
        rbd_config_image_list(Handle, *mut ConfigOption, *mut c_int) -> c_int;
        rbd_config_image_list_cleanup(*mut ConfigOption, c_int);
        rbd_lock_acquire(Handle, c_int) -> c_int;
        rbd_lock_release(Handle) -> c_int;
        rbd_is_exclusive_lock_owner(Handle, *mut c_int) -> c_int;
        rbd_lock_get_owners(Handle, *mut c_int, *mut Text, *mut usize) -> c_int;
        rbd_lock_get_owners_cleanup(*mut Text, usize);
        rbd_lock_break(Handle, c_int, Text) -> c_int;
        rbd_aio_create_completion(*mut c_void, extern "C" fn(Handle, *mut c_void), *mut Handle) -> c_int;
        rbd_aio_get_return_value(Handle) -> isize;
        rbd_aio_release(Handle);
        rbd_aio_read(Handle, u64, usize, *mut u8, Handle) -> c_int;
        rbd_aio_write(Handle, u64, usize, *const u8, Handle) -> c_int;
        rbd_aio_flush(Handle, Handle) -> c_int;
        rbd_aio_discard(Handle, u64, u64, Handle) -> c_int;
        rbd_aio_write_zeroes(Handle, u64, usize, Handle, c_int, c_int) -> c_int;
    }
}

fn status(result: c_int) -> Result<(), Errno> {
    if result < 0 { Err(Errno::from_raw(result.saturating_neg())) } else { Ok(()) }
}

fn c_text(text: &str) -> Result<CString, Errno> {
    CString::new(text).map_err(|_| Errno::EINVAL)
}

/// The text that `fill` puts in a buffer, up to its first zero.
fn text_from(fill: impl FnOnce(*mut u8, usize) -> c_int) -> Result<String, Errno> {
    let mut bytes = [0; 256];
    status(fill(bytes.as_mut_ptr(), bytes.len()))?;
    Ok(CStr::from_bytes_until_nul(&bytes).map_err(|_| Errno::ERANGE)?.to_string_lossy().into())
}

/// A handle that Ceph's libraries let any thread use.
#[derive(Clone, Copy, Debug)]
struct Shared(Handle);

// SAFETY: librados and librbd lock inside their handles.
unsafe impl Send for Shared {}
// SAFETY: likewise.
unsafe impl Sync for Shared {}

pub struct Cluster {
    api: &'static Api,
    handle: Shared,
    is_blocklisted: AtomicBool,
}

impl Cluster {
    /// ELIBACC if the libraries are missing. It has Ceph's usual configuration, and then `settings`.
    pub fn connect(user: Option<&str>, settings: &[(&CStr, &CStr)]) -> Result<Self, Errno> {
        static API: OnceLock<Option<Api>> = OnceLock::new();
        let api: &Api = API.get_or_init(load).as_ref().ok_or(Errno::ELIBACC)?;
        let user: Option<CString> = match user {
            Some(user) => Some(c_text(user)?),
            None => None,
        };
        let mut handle: Handle = null_mut();
        // SAFETY: each text ends with a zero or is null, which asks for the default, and the handle is used once it is made.
        unsafe {
            status((api.rados_create)(&mut handle, user.as_deref().map_or(null(), CStr::as_ptr)))?;
            let cluster = Self { api, handle: Shared(handle), is_blocklisted: false.into() };
            // The environment may say all that is needed.
            (api.rados_conf_read_file)(handle, null());
            status((api.rados_conf_parse_env)(handle, null()))?;
            settings.iter().try_for_each(|(name, value)| {
                status((api.rados_conf_set)(handle, name.as_ptr(), value.as_ptr()))
            })?;
            status((api.rados_connect)(handle)).map(|()| cluster)
        }
    }

    pub fn is_blocklisted(&self) -> bool {
        self.is_blocklisted.load(Relaxed)
    }

    fn check(&self, result: c_int) -> Result<(), Errno> {
        let result: Result<(), Errno> = status(result);
        if result == Err(BLOCKLISTED) {
            self.is_blocklisted.store(true, Relaxed);
        }
        result
    }

    /// No other connection to the cluster has it.
    pub fn instance(&self) -> u64 {
        // SAFETY: the handle is connected.
        unsafe { (self.api.rados_get_instance_id)(self.handle.0) }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // SAFETY: every image holds its cluster, so none is open.
        unsafe { (self.api.rados_shutdown)(self.handle.0) }
    }
}

/// Dropping it does not block.
pub struct Image {
    pub cluster: Arc<Cluster>,
    pool: Shared,
    image: Shared,
}

struct Pending {
    image: Arc<Image>,
    expected: isize,
    done: Box<dyn FnOnce(Result<(), Errno>) + Send>,
}

extern "C" fn on_completion(completion: Handle, pending: *mut c_void) {
    // SAFETY: `start` made this box for this one call.
    let Pending { image, expected, done } = *unsafe { Box::from_raw(pending.cast::<Pending>()) };
    // SAFETY: the completion is ours to release, and is not used again.
    let result = unsafe {
        let result = (image.cluster.api.rbd_aio_get_return_value)(completion);
        (image.cluster.api.rbd_aio_release)(completion);
        result
    };
    let outcome: Result<(), Errno> = match image.cluster.check(result.min(0) as c_int) {
        // A short read.
        Ok(()) if result < expected => Err(Errno::EIO),
        outcome => outcome,
    };
    done(outcome);
}

impl Image {
    pub fn open(cluster: Arc<Cluster>, pool: &str, name: &str) -> Result<Self, Errno> {
        let api: &Api = cluster.api;
        let pool: CString = c_text(pool)?;
        let name: CString = c_text(name)?;
        let mut context: Handle = null_mut();
        let mut image: Handle = null_mut();
        // SAFETY: the texts end with zeros, a null snapshot means the image itself, and each handle is used once it is made.
        unsafe {
            cluster.check((api.rados_ioctx_create)(
                cluster.handle.0,
                pool.as_ptr(),
                &mut context,
            ))?;
            cluster
                .check((api.rbd_open)(context, name.as_ptr(), &mut image, null()))
                .inspect_err(|_| (api.rados_ioctx_destroy)(context))?;
        }
        Ok(Self { cluster, pool: Shared(context), image: Shared(image) })
    }

    pub fn pool_id(&self) -> i64 {
        // SAFETY: the handle is open.
        unsafe { (self.cluster.api.rados_ioctx_get_id)(self.pool.0) }
    }

    /// It is never that of another image, in any cluster, and outlasts a change of name.
    pub fn full_id(&self) -> Result<String, Errno> {
        let api = self.cluster.api;
        // SAFETY: the handles are open, and each call is given its buffer's length.
        let (cluster, image) = unsafe {
            (
                text_from(|bytes, size| {
                    (api.rados_cluster_fsid)(self.cluster.handle.0, bytes, size)
                })?,
                text_from(|bytes, size| {
                    (api.rbd_get_block_name_prefix)(self.image.0, bytes, size)
                })?,
            )
        };
        Ok(format!("{cluster}/{}/{image}", self.pool_id()))
    }

    fn number(&self, get: unsafe extern "C" fn(Handle, *mut u64) -> c_int) -> Result<u64, Errno> {
        let mut number = 0;
        // SAFETY: the handle is open, and `get` stores one number.
        self.cluster.check(unsafe { get(self.image.0, &mut number) }).map(|()| number)
    }

    pub fn size(&self) -> Result<u64, Errno> {
        self.number(self.cluster.api.rbd_get_size)
    }

    pub fn has_lock_feature(&self) -> Result<bool, Errno> {
        Ok(self.number(self.cluster.api.rbd_get_features)? & FEATURE_EXCLUSIVE_LOCK != 0)
    }

    /// Names and values: the connection's, as the pool's and then the image's own overrides change them.
    pub(super) fn settings(&self) -> Result<Vec<(String, String)>, Errno> {
        // Ceph 16 has about 70.
        const MOST: c_int = 1024;
        let api: &Api = self.cluster.api;
        let blank = ConfigOption { name: null(), value: null(), source: 0 };
        let mut options: Vec<ConfigOption> = vec![blank; MOST as usize];
        let mut count: c_int = MOST;
        let mut settings: Vec<(String, String)> = Vec::new();
        // SAFETY: there is room for `count` options, and a success has stored that many, which are then freed once.
        unsafe {
            let result =
                (api.rbd_config_image_list)(self.image.0, options.as_mut_ptr(), &mut count);
            self.cluster.check(result)?;
            for option in options.iter().take(count as usize) {
                let name: String = CStr::from_ptr(option.name).to_string_lossy().into();
                let value: String = CStr::from_ptr(option.value).to_string_lossy().into();
                settings.push((name, value));
            }
            (api.rbd_config_image_list_cleanup)(options.as_mut_ptr(), count);
        }
        Ok(settings)
    }

    /// Takes the lock, which is then never handed over on request. EROFS says that a running client holds it in that way.
    pub fn lock(&self) -> Result<(), Errno> {
        // SAFETY: the handle is open.
        self.cluster.check(unsafe { (self.cluster.api.rbd_lock_acquire)(self.image.0, EXCLUSIVE) })
    }

    pub fn unlock(&self) -> Result<(), Errno> {
        // SAFETY: the handle is open.
        self.cluster.check(unsafe { (self.cluster.api.rbd_lock_release)(self.image.0) })
    }

    pub fn has_lock(&self) -> Result<bool, Errno> {
        let mut is_owner = 0;
        // SAFETY: the handle is open, and the call stores one number.
        self.cluster
            .check(unsafe {
                (self.cluster.api.rbd_is_exclusive_lock_owner)(self.image.0, &mut is_owner)
            })
            .map(|()| is_owner != 0)
    }

    pub fn lock_owner(&self) -> Result<Option<String>, Errno> {
        let api: &Api = self.cluster.api;
        let mut mode: c_int = 0;
        let mut owner: Text = null();
        let mut count: usize = 1;
        // SAFETY: there is room for `count` owners, and a success has stored that many texts, which are then freed once.
        unsafe {
            match self.cluster.check((api.rbd_lock_get_owners)(
                self.image.0,
                &mut mode,
                &mut owner,
                &mut count,
            )) {
                Ok(()) if count == 1 => {
                    let text = CStr::from_ptr(owner).to_string_lossy().into_owned();
                    (api.rbd_lock_get_owners_cleanup)(&mut owner, count);
                    Ok(Some(text))
                }
                Ok(()) | Err(Errno::ENOENT) => Ok(None),
                Err(errno) => Err(errno),
            }
        }
    }

    /// It blocklists the owner first. librbd would leave that out after an override, which may come at any time.
    pub fn break_lock(&self, owner: &str) -> Result<(), Errno> {
        const USUAL_EXPIRY: u32 = 0;
        let owner: CString = c_text(owner)?;
        let cluster: &Cluster = &self.cluster;
        let api: &Api = cluster.api;
        // SAFETY: the handles are open, and the text ends with a zero.
        unsafe {
            cluster.check((api.rados_blocklist_add)(
                cluster.handle.0,
                owner.as_ptr(),
                USUAL_EXPIRY,
            ))?;
            cluster.check((api.rados_wait_for_latest_osdmap)(cluster.handle.0))?;
            cluster.check((api.rbd_lock_break)(self.image.0, EXCLUSIVE, owner.as_ptr()))
        }
    }

    /// Sets an attribute of an object in the image's pool, and makes the object if need be.
    pub fn set_attribute(&self, object: &str, name: &str, value: &str) -> Result<(), Errno> {
        let object: CString = c_text(object)?;
        let name: CString = c_text(name)?;
        // SAFETY: the handle is open, the texts end with zeros, and the value is given with its length.
        self.cluster.check(unsafe {
            (self.cluster.api.rados_setxattr)(
                self.pool.0,
                object.as_ptr(),
                name.as_ptr(),
                value.as_ptr(),
                value.len(),
            )
        })
    }

    /// An object's attributes. One that is missing has none.
    pub fn attributes(&self, object: &str) -> Result<Vec<(String, String)>, Errno> {
        let api: &Api = self.cluster.api;
        let object: CString = c_text(object)?;
        let mut listing: Handle = null_mut();
        let mut attributes: Vec<(String, String)> = Vec::new();
        let mut name: Text = null();
        let mut value: Text = null();
        let mut length: usize = 0;
        // SAFETY: each step gives a text and `length` bytes that last until the next, or a null name at the end.
        unsafe {
            match self.cluster.check((api.rados_getxattrs)(
                self.pool.0,
                object.as_ptr(),
                &mut listing,
            )) {
                Err(Errno::ENOENT) => return Ok(attributes),
                result => result?,
            }
            while (api.rados_getxattrs_next)(listing, &mut name, &mut value, &mut length) == 0
                && !name.is_null()
            {
                let bytes: &[u8] = if length == 0 {
                    &[]
                } else {
                    std::slice::from_raw_parts(value.cast(), length)
                };
                attributes.push((
                    CStr::from_ptr(name).to_string_lossy().into(),
                    String::from_utf8_lossy(bytes).into(),
                ));
            }
            (api.rados_getxattrs_end)(listing);
        }
        Ok(attributes)
    }

    pub fn remove_object(&self, object: &str) -> Result<(), Errno> {
        let object = c_text(object)?;
        // SAFETY: the handle is open, and the text ends with a zero.
        self.cluster.check(unsafe { (self.cluster.api.rados_remove)(self.pool.0, object.as_ptr()) })
    }

    /// # Safety
    /// For a read or write, `data` has the request's length, and nothing else uses it until `done` is called.
    unsafe fn start(
        self: &Arc<Self>,
        request: &Request,
        data: *mut u8,
        done: Box<dyn FnOnce(Result<(), Errno>) + Send>,
    ) {
        let api: &Api = self.cluster.api;
        let image: Handle = self.image.0;
        let offset: u64 = request.offset;
        let length = request.length as usize;
        let expected = if request.op == Op::Read { length as isize } else { 0 };
        let pending: *mut Pending =
            Box::into_raw(Box::new(Pending { image: self.clone(), expected, done }));
        let mut completion: Handle = null_mut();
        // SAFETY: the caller vouches for the data. These calls return 0, and report every failure to the completion.
        unsafe {
            (api.rbd_aio_create_completion)(pending.cast(), on_completion, &mut completion);
            match request.op {
                Op::Read => (api.rbd_aio_read)(image, offset, length, data, completion),
                Op::Write => (api.rbd_aio_write)(image, offset, length, data, completion),
                Op::Flush => (api.rbd_aio_flush)(image, completion),
                Op::Discard => (api.rbd_aio_discard)(image, offset, length as u64, completion),
                Op::Zero => (api.rbd_aio_write_zeroes)(image, offset, length, completion, 0, 0),
            };
        }
    }

    /// See [`crate::Store::begin`].
    pub fn begin(self: &Arc<Self>, request: &Request, buffer: Option<Buffer>, done: Completion) {
        let (data, room) =
            buffer.as_ref().map_or((null_mut(), 0), |buffer| (buffer.as_mut_ptr(), buffer.size()));
        if request.op.carries_data() && room < request.length as usize {
            done(buffer, Err(Errno::EINVAL));
            return;
        }
        // SAFETY: the buffer is long enough, and the closure keeps it. Moving a buffer does not move its bytes.
        unsafe { self.start(request, data, Box::new(move |result| done(buffer, result))) }
    }

    /// See [`crate::Store::perform`].
    pub fn perform(self: &Arc<Self>, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if request.op.carries_data() && data.len() < request.length as usize {
            return Err(Errno::EINVAL);
        }
        let (sender, receiver) = mpsc::channel();
        // SAFETY: the data is long enough, and stays borrowed until the closure has run.
        unsafe {
            self.start(request, data.as_mut_ptr(), Box::new(move |result| _ = sender.send(result)))
        };
        receiver.recv().unwrap_or(Err(Errno::EIO))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let cluster = std::mem::ManuallyDrop::new(self.cluster.clone());
        let pool: Shared = self.pool;
        let image: Shared = self.image;
        // Closing waits for the cluster, and for the thread that runs completions. With no thread, it all stays open.
        let _ = std::thread::Builder::new().name("ceph-close".into()).spawn(move || {
            let cluster: Arc<Cluster> = std::mem::ManuallyDrop::into_inner(cluster);
            // The braces make the closure capture the `Send` wrappers, and not the pointers inside.
            let Shared(pool) = { pool };
            let Shared(image) = { image };
            // SAFETY: nothing else has these handles, and each request in flight held the image.
            unsafe {
                (cluster.api.rbd_close)(image);
                (cluster.api.rados_ioctx_destroy)(pool);
            }
        });
    }
}
