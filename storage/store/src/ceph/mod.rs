//! Ceph's RBD images as stores. Several servers may serve one, and keep their attributes on it in the object `nd.ID` beside it.

mod library;
mod lock;
mod settings;
mod store;
mod user;

pub use store::CephStore;
pub use user::set_user;

use library::{Cluster, Image};
use lock::Ownership;
use nd_base::Errno;
use nd_sys::lock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::{Duration, SystemTime};
use std::{fmt, thread};

/// librbd waits for ever for a cluster that is down, so calls that a table change waits for are given up after this.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_ABANDONED_CALLS: usize = 16;
/// How often an image in use is checked again, once it has been given an unsafe setting.
const RECHECK: Duration = Duration::from_secs(1);
/// Starts the stored name of each attribute that lists a gateway's addresses.
const GATEWAY_PREFIX: &str = "front ";

fn with_timeout<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Errno> + Send + 'static,
) -> Result<T, Errno> {
    static RUNNING: AtomicUsize = AtomicUsize::new(0);
    if RUNNING.load(Relaxed) >= MOST_ABANDONED_CALLS {
        return Err(Errno::ETIMEDOUT);
    }
    let (sender, receiver) = mpsc::channel();
    let call = move || {
        RUNNING.fetch_add(1, Relaxed);
        let _ = sender.send(work());
        RUNNING.fetch_sub(1, Relaxed);
    };
    thread::Builder::new().name("ceph-call".into()).spawn(call).map_err(|_| Errno::ENOMEM)?;
    receiver.recv_timeout(CALL_TIMEOUT).unwrap_or(Err(Errno::ETIMEDOUT))
}

/// `name` is `POOL/IMAGE`. All images share one connection, until that is blocklisted.
fn open_image(name: &str) -> Result<(Arc<Image>, u64), Errno> {
    static CLUSTER: Mutex<Option<Arc<Cluster>>> = Mutex::new(None);
    let (pool, name) = name.split_once('/').ok_or(Errno::EINVAL)?;
    let mut known = lock(&CLUSTER);
    let cluster = match known.clone().filter(|cluster| !cluster.is_blocklisted()) {
        Some(cluster) => cluster,
        // ENOENT here is no keyring or no monitor's address, and not a missing image.
        None => Arc::new(
            Cluster::connect(Some(&user::id()), &settings::OWN)
                .map_err(|errno| if errno == Errno::ENOENT { Errno::ENOKEY } else { errno })?,
        ),
    };
    *known = Some(cluster.clone());
    drop(known);
    let image = Image::open(cluster, pool, name)?;
    let id = siphasher::sip::SipHasher13::new().hash(image.full_id()?.as_bytes());
    Ok((image.into(), id))
}

/// As `open_image`. The inner error gives a setting that nd cannot keep its promises with, and a remedy.
fn open_safely(name: &str) -> Result<Result<(Arc<Image>, u64), String>, Errno> {
    // librbd applies the settings of the moment at which it opens an image, and lists those of the present. So they
    // are checked both before and after the open that is kept.
    let (trial, _) = open_image(name)?;
    if let Err(problem) = settings::check(name, &trial.settings()?) {
        return Ok(Err(problem));
    }
    let (image, id) = open_image(name)?;
    Ok(settings::check(name, &image.settings()?).map(|()| (image, id)))
}

fn explain(name: &str, errno: Errno) -> String {
    let id: String = user::id();
    let advice = match errno {
        Errno::ELIBACC => "librbd is not installed: install librbd1, of Ceph 16 or later",
        Errno::ENOENT => "there is no such pool or image: make it with `rbd create`",
        Errno::ENOKEY => &format!(
            "there is no key for client.{id}, or no monitor's address: let this program's user read /etc/ceph/ceph.conf and /etc/ceph/ceph.client.{id}.keyring, or name another Ceph user with ceph-user or ND_CEPH_USER"
        ),
        Errno::EPERM | Errno::EACCES | Errno::EOPNOTSUPP => &format!(
            "Ceph refuses this server as client.{id}: check `ceph auth get client.{id}`, and that this program's user can read /etc/ceph/ceph.client.{id}.keyring, or name another Ceph user with ceph-user or ND_CEPH_USER"
        ),
        Errno::ETIMEDOUT => {
            "Ceph does not answer: check `ceph status`, and /etc/ceph/ceph.conf or CEPH_CONF"
        }
        Errno::ENOSYS => &format!(
            "librbd lacks a plugin or feature that it asks for: try `rbd config pool set {} rbd_plugins ''`, and remove the image's own rbd_plugins",
            name.split('/').next().unwrap_or(name)
        ),
        other => &format!("{}: check `ceph status` and `rbd info {name}`", other.desc()),
    };
    format!("cannot open rbd:{name}: {advice}")
}

/// An image's id and its size in bytes. An error gives the cause and a remedy.
pub fn probe(name: &str) -> Result<(u64, u64), String> {
    let owned = name.to_owned();
    with_timeout(move || open_image(&owned).and_then(|(image, id)| Ok((id, image.size()?))))
        .map_err(|errno| explain(name, errno))
}

/// An open RBD image. It reconnects if Ceph blocklists its connection.
pub struct Volume {
    name: String,
    id: u64,
    has_lock_feature: bool,
    current: Mutex<Arc<Image>>,
    /// Held while it is opened again.
    reopening: Mutex<()>,
    /// Held while the lock is taken or released.
    ownership: Mutex<Weak<Ownership>>,
}

impl Volume {
    /// Opens `POOL/IMAGE`. A process has one for each image, so that its units share the lock. An error gives the cause
    /// and a remedy.
    pub fn open(name: &str) -> Result<Arc<Self>, String> {
        static OPEN: Mutex<Vec<Weak<Volume>>> = Mutex::new(Vec::new());
        let owned = name.to_owned();
        let opened = with_timeout(move || match open_safely(&owned)? {
            Ok((image, id)) => Ok(Ok((image.has_lock_feature()?, image, id))),
            Err(problem) => Ok(Err(problem)),
        });
        let (has_lock_feature, image, id) = opened.map_err(|errno| explain(name, errno))??;
        let mut open = lock(&OPEN);
        open.retain(|volume| volume.strong_count() > 0);
        if let Some(known) = open
            .iter()
            .filter_map(Weak::upgrade)
            .find(|known| (known.id, known.has_lock_feature) == (id, has_lock_feature))
        {
            return Ok(known);
        }
        let volume = Arc::new(Self {
            name: name.into(),
            id,
            has_lock_feature,
            current: image.into(),
            reopening: Mutex::default(),
            ownership: Mutex::default(),
        });
        open.push(Arc::downgrade(&volume));
        Ok(volume)
    }

    /// A hash of the ids of the cluster, the pool and the image, which outlasts a change of name.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Whether the image has `exclusive-lock`, without which a server cannot be fenced.
    pub fn has_lock_feature(&self) -> bool {
        self.has_lock_feature
    }

    fn image_if_ready(&self) -> Option<Arc<Image>> {
        Some(lock(&self.current).clone()).filter(|image| !image.cluster.is_blocklisted())
    }

    /// It blocks, also for as long as the image has an unsafe setting and must be opened again.
    fn image(&self) -> Result<Arc<Image>, Errno> {
        let _reopening = lock(&self.reopening);
        if let Some(image) = self.image_if_ready() {
            return Ok(image);
        }
        let mut has_warned: bool = false;
        loop {
            match open_safely(&self.name)? {
                Ok((image, id)) if id == self.id => {
                    *lock(&self.current) = image.clone();
                    return Ok(image);
                }
                Ok(_) => return Err(Errno::ENODEV),
                Err(problem) if !has_warned => tracing::error!("I/O waits, since {problem}"),
                Err(_) => {}
            }
            has_warned = true;
            thread::sleep(RECHECK);
        }
    }

    /// Once more on a new connection, if it finds that the old one has been blocklisted.
    fn with_image<T>(
        &self,
        mut work: impl FnMut(&Arc<Image>) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        match work(&self.image()?) {
            Err(Errno::ESHUTDOWN) => work(&self.image()?),
            result => result,
        }
    }

    fn metadata_object(&self) -> String {
        format!("nd.{:016x}", self.id)
    }

    fn attribute(&self, image: &Image, name: &str) -> Result<Option<String>, Errno> {
        Ok(image
            .attributes(&self.metadata_object())?
            .into_iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value))
    }

    /// Records this server's `addresses` beside the image, for its other gateways to read. It blocks.
    pub fn announce(self: &Arc<Self>, addresses: String) -> Result<(), Errno> {
        let volume: Arc<Self> = self.clone();
        let key: String = format!("{GATEWAY_PREFIX}{addresses}");
        let now: String =
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string();
        with_timeout(move || {
            volume.with_image(|image| image.set_attribute(&volume.metadata_object(), &key, &now))
        })
    }

    /// An earlier name of [`Self::gateways`].
    #[doc(hidden)]
    pub fn fronts(&self) -> Result<Vec<String>, Errno> {
        self.gateways()
    }

    /// The addresses that each gateway has announced, the latest first. It blocks.
    pub fn gateways(&self) -> Result<Vec<String>, Errno> {
        let mut attributes = self.with_image(|image| image.attributes(&self.metadata_object()))?;
        attributes.sort_by_key(|(_, time)| std::cmp::Reverse(time.parse::<u64>().ok()));
        Ok(attributes
            .iter()
            .filter_map(|(name, _)| Some(name.strip_prefix(GATEWAY_PREFIX)?.into()))
            .collect())
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rbd:{}", self.name)
    }
}
