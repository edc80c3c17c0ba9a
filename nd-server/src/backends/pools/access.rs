//! Who may open which side of a unit that lives on several servers.

use crate::model::backend::{Backend, Export, Halt, Open, Scope};
use crate::model::layout::{Place, Unit};
use crate::model::request::OpenRequest;
use nd_base::{Refusal, Role};
use std::{fmt::Debug, sync::Arc};
use store::Store;

/// This server's share of one such unit. Its opens last for as long as the layout has that same object.
pub trait Pooled: Debug + Send + Sync {
    /// For an opener that knows of pools. It must not block.
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal>;

    /// Whether its own client may have it yet. It must not block.
    fn is_ready(&self) -> bool {
        true
    }

    /// Whether a client that knows of no other server may write it.
    fn is_writable_alone(&self) -> bool {
        false
    }

    /// Whether the pool's own record names this open id as its last writer. It must not block.
    fn was_last_written_by(&self, _open_id: u64) -> bool {
        false
    }

    /// Whether its client is another server, and not a machine that boots from it.
    fn is_for_servers(&self) -> bool {
        false
    }
}

/// Something to open that is not the opener's own unit in the table.
#[derive(Debug)]
pub struct InternalExport {
    /// The machine whose writer the opener counts as.
    pub client: Arc<str>,
    /// Where its bytes are, as far as that is known.
    pub place: Place,
    /// What is opened.
    pub pooled: Arc<dyn Pooled>,
}

/// All of a server's internal exports.
pub trait InternalExports: Debug + Send + Sync {
    /// What the request's role means, if its peer may have that. It must not block.
    fn find(self: Arc<Self>, request: &OpenRequest) -> Result<InternalExport, Refusal>;
}

/// Makes `unit` this server's share of a pool.
pub fn attach(unit: &mut Unit, pooled: Arc<dyn Pooled>) {
    unit.is_distributed = true;
    unit.is_read_only_alone = !pooled.is_writable_alone();
    unit.details.insert(pooled);
}

fn pooled_of(export: &Export) -> Option<&Arc<dyn Pooled>> {
    export.unit.details.get()
}

/// The backend that opens these internal exports, and every unit that has been given to [`attach`].
#[derive(Debug)]
pub struct PoolAccess(pub Arc<dyn InternalExports>);

impl Backend for PoolAccess {
    fn claims(&self, request: &OpenRequest) -> Option<Scope> {
        (!request.is_for_own_unit()).then_some(Scope::Internal)
    }

    fn locate(&self, open: &mut Open) -> Result<Export, Halt> {
        let InternalExport { client, place, pooled } = self.0.clone().find(&open.request)?;
        let mut export: Export = Export::new(client, Unit { place, ..Unit::default() });
        attach(&mut export.unit, pooled);
        // A part's extents are anywhere in this server's groups.
        export.is_within_place = !matches!(open.request.role(), Role::Part(_));
        Ok(export)
    }

    fn check(&self, open: &Open, export: &mut Export) -> Result<(), Refusal> {
        let Some(pooled) = pooled_of(export).cloned() else { return Ok(()) };
        let request: &OpenRequest = &open.request;
        export.is_for_server = pooled.is_for_servers();
        match request.role() {
            Role::Plain if !export.unit.is_chosen_at_open => {
                // nd-client can do better than to depend on this server.
                let can_follow: bool = request.claim().is_some();
                let cannot_write: bool = request.access.writes() && !pooled.is_writable_alone();
                if can_follow || cannot_write || export.unit.store.is_none() {
                    return Err(Refusal::Pooled);
                }
            }
            Role::Pooled if !pooled.is_ready() => return Err(Refusal::Offline),
            Role::Pooled => {
                let resumed = request.claim().filter(|claim| claim.resume);
                export.is_last_writer =
                    resumed.is_some_and(|claim| pooled.was_last_written_by(claim.lineage));
            }
            _ => {}
        }
        Ok(())
    }

    fn resolve(&self, open: &mut Open, export: &mut Export) -> Result<(), Halt> {
        if let Some(pooled) = pooled_of(export)
            && !open.request.uses_one_server()
        {
            export.unit.store = Some(pooled.clone().open(&open.request)?);
        }
        Ok(())
    }

    fn renew(&self, open: &Open, held: &Export, now: &mut Export) -> Result<(), Refusal> {
        let both = pooled_of(held).zip(pooled_of(now));
        let is_same: bool = both.is_some_and(|(held, now)| Arc::ptr_eq(held, now))
            && held.unit.sync == now.unit.sync;
        if is_same || open.request.uses_one_server() { Ok(()) } else { Err(Refusal::NoSuchUnit) }
    }
}
