//! Protection domains, and memory that an adapter may reach.

use super::library::{Api, api};
use super::{Adapter, Handle, abi::*, adapter::Hold};
use crate::Error;
use nd_sys::{Buffer, Region};
use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use std::{ffi::c_void, sync::Arc};

/// A peer can reach only the memory that is registered in its queue pair's domain.
pub struct Domain {
    api: &'static Api,
    pub(super) raw: Handle<c_void>,
    /// The adapter that it is on.
    pub adapter: Adapter,
    _hold: Hold,
}

impl Domain {
    /// Allocates a protection domain on `adapter`.
    pub fn new(adapter: Adapter) -> Result<Arc<Self>, Error> {
        let api = api()?;
        let _hold = adapter.hold()?;
        // SAFETY: adapters stay open.
        let raw = Handle::new("ibv_alloc_pd", unsafe { (api.ibv_alloc_pd)(adapter.context()) })?;
        Ok(Arc::new(Self { api, raw, adapter, _hold }))
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: each registration and queue pair holds its domain, so none is left.
        unsafe { (self.api.ibv_dealloc_pd)(self.raw.get()) };
    }
}

/// Registered bytes of ours. The adapter checks each use against the key, so a wrong one only fails the connection.
#[derive(Clone, Copy, Default)]
pub struct Span(pub(super) ibv_sge);

/// A place in registered memory, as its peer names it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Remote {
    /// The virtual address in the peer's process.
    pub address: u64,
    /// The remote key of the peer's registration.
    pub key: u32,
}

impl Remote {
    /// The place `bytes` further on, under the same key.
    pub const fn plus(self, bytes: u64) -> Self {
        Self { address: self.address.wrapping_add(bytes), key: self.key }
    }
}

/// A region, pinned for one adapter.
pub struct Registration {
    raw: Handle<ibv_mr>,
    local_key: u32,
    remote_key: u32,
    region: Region,
    /// The domain that it is registered in.
    pub domain: Arc<Domain>,
}

impl Registration {
    /// For sends and receives.
    pub fn local(domain: &Arc<Domain>, region: &Region) -> Result<Self, Error> {
        Self::new(domain, region, IBV_ACCESS_LOCAL_WRITE)
    }

    /// Peers in the domain may also write it, at any time. Give it the memory of a [`nd_sys::SharedRegion`].
    pub fn shared(domain: &Arc<Domain>, region: &Region) -> Result<Self, Error> {
        Self::new(domain, region, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE)
    }

    fn new(domain: &Arc<Domain>, region: &Region, access: i32) -> Result<Self, Error> {
        let limit = raise_memlock_limit();
        let bytes = region.size();
        // SAFETY: the domain is live, and we keep the region mapped until it is deregistered.
        let raw = unsafe {
            (domain.api.ibv_reg_mr)(domain.raw.get(), region.as_mut_ptr(), bytes, access)
        };
        let raw = Handle::new("ibv_reg_mr", raw).map_err(|error| match error {
            Error::Call { errno: Errno::ENOMEM | Errno::EPERM, .. } if limit != RLIM_INFINITY => {
                Error::Memlock { bytes, limit }
            }
            _ => error,
        })?;
        // SAFETY: it has just been made.
        let ibv_mr { lkey: local_key, rkey: remote_key, .. } = unsafe { *raw.get() };
        Ok(Self { raw, local_key, remote_key, region: region.clone(), domain: domain.clone() })
    }

    /// The `length` bytes from byte `at` of the region.
    pub fn span(&self, at: usize, length: u32) -> Span {
        Span(ibv_sge { addr: self.remote(at).address, length, lkey: self.local_key })
    }

    /// The first `length` bytes of a buffer of this region.
    pub fn span_of(&self, buffer: &Buffer, length: u32) -> Span {
        self.span(buffer.as_mut_ptr().addr().wrapping_sub(self.region.as_mut_ptr().addr()), length)
    }

    /// How a peer names byte `at` of the region.
    pub fn remote(&self, at: usize) -> Remote {
        Remote { address: self.region.as_mut_ptr() as u64, key: self.remote_key }.plus(at as u64)
    }

    /// The older form of [`nd_sys::SharedRegion::copy_out`].
    #[doc(hidden)]
    pub fn copy_out(&self, at: usize, copy: &mut [u8]) -> Option<()> {
        at.checked_add(copy.len()).filter(|&end| end <= self.region.size())?;
        for (index, byte) in copy.iter_mut().enumerate() {
            // SAFETY: `at + index` is inside the live mapping.
            *byte = unsafe { self.region.as_mut_ptr().add(at + index).read_volatile() };
        }
        Some(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: it is live, and dropped once.
        unsafe { (self.domain.api.ibv_dereg_mr)(self.raw.get()) };
    }
}

/// Lifts the soft limit to the hard one, and returns the limit in force.
fn raise_memlock_limit() -> u64 {
    let (soft, hard) =
        getrlimit(Resource::RLIMIT_MEMLOCK).unwrap_or((RLIM_INFINITY, RLIM_INFINITY));
    if soft < hard && setrlimit(Resource::RLIMIT_MEMLOCK, hard, hard).is_ok() { hard } else { soft }
}
