//! One server at a time writes an image: the one that has RBD's exclusive lock.
//!
//! Ceph takes 30 seconds to notice that an owner has died. So an owner sends heartbeats, by rewriting an object. A server
//! that sees none for a second breaks the lock, which blocklists the owner. A wrong guess costs the owner its connection,
//! and never data.

use super::Volume;
use super::library::Image;
use nd_base::Errno;
use nd_sys::lock;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::{thread, time::Duration};

const HEARTBEAT: Duration = Duration::from_millis(200);
const MISSED_HEARTBEATS: usize = 5;

/// The lock is held for as long as there is one.
pub struct Ownership {
    pub image: Arc<Image>,
    volume: Arc<Volume>,
}

impl std::fmt::Debug for Ownership {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the lock of {:?}", self.volume)
    }
}

/// The heartbeat thread runs while this is Some.
static OWNED: Mutex<Option<Vec<Weak<Ownership>>>> = Mutex::new(None);

fn heartbeat_object(instance: impl std::fmt::Display) -> String {
    format!("nd.beat.{instance}")
}

/// One heartbeat serves all of a connection's images in a pool.
fn send_heartbeats() {
    let mut beating: BTreeMap<(u64, i64), Arc<Image>> = BTreeMap::new();
    for count in 0u64.. {
        let mut list = lock(&OWNED);
        if let Some(list) = list.as_mut() {
            list.retain(|owned| owned.strong_count() > 0);
        }
        let images = list.iter().flatten().filter_map(|owned| Some(owned.upgrade()?.image.clone()));
        let owned: BTreeMap<(u64, i64), Arc<Image>> =
            images.map(|image| ((image.cluster.instance(), image.pool_id()), image)).collect();
        if owned.is_empty() && beating.is_empty() {
            *list = None;
            return;
        }
        drop(list);
        for ((instance, _), image) in beating.iter().filter(|(key, _)| !owned.contains_key(key)) {
            let _ = image.remove_object(&heartbeat_object(instance));
        }
        beating = owned;
        for ((instance, _), image) in &beating {
            let _ = image.set_attribute(&heartbeat_object(instance), "count", &count.to_string());
        }
        thread::sleep(HEARTBEAT);
    }
}

/// EBUSY if the owner is a server that is running. It leaves other programs' locks to librbd.
fn break_lock_if_dead(volume: &Volume, image: &Image) -> Result<(), Errno> {
    let Some(owner) = image.lock_owner()? else { return Ok(()) };
    let recorded = volume.attribute(image, "owner")?;
    let Some((_, instance)) = recorded
        .as_deref()
        .and_then(|recorded| recorded.split_once(' '))
        .filter(|(address, _)| *address == owner)
    else {
        return Ok(());
    };
    let first = image.attributes(&heartbeat_object(instance))?;
    for _ in 0..MISSED_HEARTBEATS {
        thread::sleep(HEARTBEAT);
        if image.lock_owner()?.is_none() {
            return Ok(());
        } else if image.attributes(&heartbeat_object(instance))? != first {
            return Err(Errno::EBUSY);
        }
    }
    match image.break_lock(&owner) {
        Ok(()) | Err(Errno::ENOENT) => image.remove_object(&heartbeat_object(instance)).or(Ok(())),
        Err(errno) => Err(errno),
    }
}

impl Ownership {
    /// It blocks.
    pub fn take(volume: &Arc<Volume>) -> Result<Arc<Self>, Errno> {
        let mut held = lock(&volume.ownership);
        let image = volume.image()?;
        if let Some(ownership) = held.upgrade().filter(|held| Arc::ptr_eq(&held.image, &image)) {
            // The next write would say so, but could cost its client a failover.
            return if image.has_lock()? { Ok(ownership) } else { Err(Errno::EBUSY) };
        } else if !image.has_lock()? {
            break_lock_if_dead(volume, &image)?;
            image
                .lock()
                .map_err(|errno| if errno == Errno::EROFS { Errno::EBUSY } else { errno })?;
        }
        let ownership = Arc::new(Self { image: image.clone(), volume: volume.clone() });
        *held = Arc::downgrade(&ownership);
        let mut list = lock(&OWNED);
        if list.is_none() {
            thread::Builder::new()
                .name("ceph-heartbeat".into())
                .spawn(send_heartbeats)
                .map_err(|_| Errno::ENOMEM)?;
        }
        list.get_or_insert_default().push(held.clone());
        drop(list);
        let owner = image.lock_owner()?.ok_or(Errno::EBUSY)?;
        let record: String = format!("{owner} {}", image.cluster.instance());
        image.set_attribute(&volume.metadata_object(), "owner", &record)?;
        Ok(ownership)
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        let image = self.image.clone();
        let volume = self.volume.clone();
        // If the lock stays, it no longer has a heartbeat, so another server can break it.
        let _ = thread::Builder::new().name("ceph-unlock".into()).spawn(move || {
            let held = lock(&volume.ownership);
            if held.strong_count() == 0 {
                let _ = image.unlock();
            }
        });
    }
}
