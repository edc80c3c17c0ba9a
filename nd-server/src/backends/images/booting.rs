//! What a machine that boots by PXE gets: the kernel that belongs with its root, and its machine-id.

use super::catalog::Overlay;
use super::line::ImageLine;
use super::{ImageStore, Transaction};
use crate::model::layout::Layout;
use nd_base::UnitName;
use std::time::Instant;
use std::{io, net::IpAddr, sync::Arc};
use store::Store;

impl ImageStore {
    /// The machine's owner, which is the one that its first open will make if it is new.
    fn booting_owner(
        &self,
        layout: &Arc<Layout>,
        address: IpAddr,
    ) -> io::Result<(Transaction<'_>, String)> {
        let seen =
            self.observe(&[(layout.clone(), address)]).pop().ok_or(io::ErrorKind::NotFound)?;
        let transaction = self.begin().map_err(io::Error::other)?;
        let owner: String = transaction
            .identify(&seen, UnitName::ROOT, None)
            .map_err(|problem| io::Error::other(problem.to_string()))?;
        Ok((transaction, owner))
    }

    /// The same for a machine at every boot, whatever its address.
    pub fn machine_id(&self, layout: &Arc<Layout>, address: IpAddr) -> io::Result<u128> {
        let (transaction, owner) = self.booting_owner(layout, address)?;
        let hasher = siphasher::sip128::SipHasher::new_with_keys(transaction.catalog.salt, 0);
        Ok(hasher.hash(owner.as_bytes()).as_u128())
    }

    /// A machine's clone, if it has written one that its boot will not reset.
    pub fn boot_root(
        &self,
        layout: &Arc<Layout>,
        address: IpAddr,
    ) -> io::Result<Option<Arc<dyn Store>>> {
        let (mut transaction, owner) = self.booting_owner(layout, address)?;
        let root: Option<Overlay> = transaction.catalog.overlay(&owner, UnitName::ROOT);
        let root: Option<Overlay> =
            root.filter(|root| root.is_made && root.base.is_some() && root.outlasts_boot());
        root.map(|root| transaction.open_overlay(&root)).transpose()
    }

    /// The current generation of `unit`.
    pub fn current_image(&self, unit: UnitName) -> Option<Arc<dyn Store>> {
        let mut transaction = self.begin().ok()?;
        let catalog = transaction.catalog.clone();
        transaction.open_generation(catalog.current(unit)?.1).ok()
    }

    /// The generation of `base` whose kernel a machine boots. `None` means the live unit.
    pub fn boot_image(
        &self,
        layout: &Arc<Layout>,
        address: IpAddr,
        base: UnitName,
        is_new_boot: bool,
    ) -> io::Result<Option<Arc<dyn Store>>> {
        let root = layout.client_at(address).and_then(|client| client.units.get(&UnitName::ROOT));
        let has_clone: bool = root.is_some_and(|root| root.template().is_some());
        if !has_clone && !self.published_units().contains(&base) {
            return Ok(None);
        }
        let (mut transaction, owner) = if has_clone {
            self.booting_owner(layout, address)?
        } else {
            (self.begin().map_err(io::Error::other)?, format!("at {address}"))
        };
        let catalog = transaction.catalog.clone();
        let kept = catalog.overlay(&owner, UnitName::ROOT).filter(Overlay::outlasts_boot);
        let chosen = kept.and_then(|overlay| overlay.base).or_else(|| {
            let earlier = transaction.booting_from(&owner, base).filter(|_| !is_new_boot);
            let earlier = earlier.filter(|number| catalog.generation(base, *number).is_some());
            Some((base, earlier.or_else(|| Some(catalog.current(base)?.0))?))
        });
        let Some((unit, number)) = chosen else { return Ok(None) };
        transaction.state.booting.insert(owner, (unit, number, Instant::now()));
        let generation = catalog.generation(unit, number).ok_or(io::ErrorKind::NotFound)?;
        transaction.open_generation(generation).map(Some)
    }
}

impl Transaction<'_> {
    pub(super) fn booting_from(&self, owner: &str, base: UnitName) -> Option<u32> {
        self.state
            .booting
            .get(owner)
            .filter(|(unit, ..)| *unit == base)
            .map(|(_, number, _)| *number)
    }
}
