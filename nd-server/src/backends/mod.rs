//! Where the bytes of units are. Each folder is one [`Backend`], and knows nothing of the others.
//!
//! `plain` is the bottom of the stack. It opens the devices of `user` lines and makes the layout that the others add to.

pub mod images;
pub mod local;
pub(crate) mod plain;
pub mod pools;
pub mod search;

use crate::model::backend::Backend;
use crate::model::listen::Listen;
use anyhow::{Context, Result};
use images::{ImageBackend, ImageStore};
use local::LocalBackend;
use nd_sys::probe::Prober;
use plain::PlainBackend;
use pools::Pools;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The backends of a running server. Those that have commands of their own are also here by their types.
pub(crate) struct Backends {
    pub images: Arc<ImageStore>,
    pub pools: Arc<Pools>,
    pub local: Arc<LocalBackend>,
    /// In the order in which they are asked.
    pub all: Vec<Arc<dyn Backend>>,
}

impl Backends {
    /// `local_folder` is None where local units are off. It starts threads, so privilege must have been given up.
    pub fn start(
        state_dir: &Path,
        udp: Option<Listen>,
        prober: Prober,
        local_folder: Option<PathBuf>,
    ) -> Result<Self> {
        let local: Arc<LocalBackend> = Arc::new(LocalBackend::new(local_folder));
        let images: Arc<ImageStore> = Arc::new(ImageStore::open_with(state_dir, prober)?);
        let pools: Arc<Pools> = Pools::new(state_dir, udp)?;
        let image_backend = ImageBackend::start(images.clone()).context(
            "cannot start the image store's thread: raise this user's limit on processes",
        )?;
        // A new backend needs one more entry here. The local devices change before the rest, so that none is left on bytes that
        // go to another unit.
        let all: Vec<Arc<dyn Backend>> = vec![
            Arc::new(PlainBackend),
            local.clone(),
            Arc::new(image_backend),
            Arc::new(pools.clone()),
        ];
        Ok(Self { images, pools, local, all })
    }
}
