//! The image store as a backend. It chooses the file for each open on a thread of its own, since that waits for a disk.

use super::ImageStore;
use super::catalog::Opener;
use super::layout::{add_clones, add_published};
use super::line::{ImageKind, ImageLine};
use super::resolving::{Query, Resolution};
use crate::model::Reply;
use crate::model::backend::{Backend, Export, Halt, Open, SizeQuery};
use crate::model::layout::{Layout, Unit};
use crate::model::request::Target;
use nd_base::{Refusal, Sectors, UnitName};
use partition_table::Resolved;
use std::sync::{Arc, mpsc};
use std::{io, thread};

#[derive(Debug)]
pub(crate) struct ImageBackend {
    images: Arc<ImageStore>,
    worker: mpsc::Sender<(Query, Reply<Answer>)>,
}

#[derive(Debug)]
struct Answer {
    /// What the unit was when the worker was asked. The table may have changed since.
    kind: Option<ImageKind>,
    result: Result<Resolution, Refusal>,
}

/// The unit that an open names, if the image store may have a say in it.
fn unit_of(open: &Open) -> Option<UnitName> {
    match open.request.target {
        Target::Unit(name) if open.request.uses_one_server() => Some(name),
        _ => None,
    }
}

impl ImageBackend {
    pub fn start(images: Arc<ImageStore>) -> io::Result<Self> {
        let (worker, queue) = mpsc::channel();
        let store: Arc<ImageStore> = images.clone();
        thread::Builder::new()
            .name("images".into())
            .spawn(move || answer_queries(&store, &queue))?;
        Ok(Self { images, worker })
    }

    fn ask_worker(&self, open: &mut Open, name: UnitName, export: &Export) {
        let request = &open.request;
        // A new RNBD session may be only a second one, so it shows a reboot only by writing.
        let shows_boot: bool = request.access.writes() || request.claim().is_some();
        let query = Query {
            layout: open.layout.clone(),
            peer: request.peer,
            unit: name,
            kind: export.unit.image_kind(),
            opener: Opener::of(request),
            resumes: request.resumes(),
            may_reset: shows_boot && !export.has_writer,
            quota: export.unit.quota(),
        };
        let _ = self.worker.send((query, open.start_job()));
    }
}

/// A room that boots at once is served in a few batches, each with one write of the catalog.
fn answer_queries(images: &ImageStore, queue: &mpsc::Receiver<(Query, Reply<Answer>)>) {
    while let Ok(first) = queue.recv() {
        let (queries, replies): (Vec<Query>, Vec<Reply<Answer>>) =
            std::iter::once(first).chain(queue.try_iter()).unzip();
        let results = images.resolve(&queries);
        for ((query, reply), result) in queries.iter().zip(&replies).zip(results) {
            reply.set(Answer { kind: query.kind, result });
        }
    }
}

impl Backend for ImageBackend {
    fn add_units(&self, table: &Resolved, layout: &mut Layout) -> Vec<String> {
        add_clones(table, layout);
        Vec::new()
    }

    fn prepare(&self, table: &Resolved, layout: &mut Layout) -> Vec<String> {
        add_published(&self.images, table, layout)
    }

    fn size(&self, query: &SizeQuery<'_>, so_far: Option<Sectors>) -> Option<Sectors> {
        let SizeQuery { layout, peer, name, unit, identity, .. } = *query;
        let bytes: Option<u64> = match unit.image_kind() {
            None => None,
            Some(_) if self.images.is_offline(name) => return None,
            Some(ImageKind::Published { .. }) => {
                self.images.public_size(&layout.names_of(peer), name, identity.map(Opener::from))
            }
            Some(ImageKind::Own(template)) => {
                self.images.overlay_size(layout, peer, name, template)
            }
        };
        bytes.map(Sectors::within).or(so_far)
    }

    fn check(&self, open: &Open, export: &mut Export) -> Result<(), Refusal> {
        // With no images at all, the whole state folder may be late. The store then has the clone's machine wait.
        if open.request.resumes() && export.unit.image_kind().is_some() {
            export.checks_resume = self.images.published_units().is_empty();
        }
        Ok(())
    }

    /// A live public unit is pinned too, so that its readers stay on it through a publish.
    fn resolve(&self, open: &mut Open, export: &mut Export) -> Result<(), Halt> {
        let Some(name) = unit_of(open) else { return Ok(()) };
        let kind: Option<ImageKind> = export.unit.image_kind();
        if kind.is_none() && !name.is_public() {
            let opener: Opener = Opener::of(&open.request);
            let was_clone: bool = opener.is_lasting() && self.images.has_pinned(name, opener);
            return if was_clone { Err(Refusal::Superseded.into()) } else { Ok(()) };
        }
        let Some(answer) = open.take_answer::<Answer>()?.filter(|answer| answer.kind == kind)
        else {
            self.ask_worker(open, name, export);
            return Err(Halt::Wait);
        };
        let Resolution { store, pin } = answer.result?;
        match store {
            Some((place, store)) => {
                let sync: bool = export.unit.sync;
                export.unit = Unit {
                    place,
                    store: Some(store),
                    sync,
                    is_chosen_at_open: true,
                    ..Unit::default()
                };
            }
            None if export.unit.has_line() => {}
            None => return Err(Refusal::NoSuchUnit.into()),
        }
        export.pins.push(Box::new(pin));
        Ok(())
    }

    fn renew(&self, open: &Open, held: &Export, now: &mut Export) -> Result<(), Refusal> {
        let Some(name) = unit_of(open) else { return Ok(()) };
        if held.unit.place.disk.permanent_id().is_none() {
            return if now.unit.has_line() { Ok(()) } else { Err(Refusal::NoSuchUnit) };
        }
        // A subnet must not stand in for a machine whose own line has gone, since its clones are others.
        let is_same_machine =
            || open.layout.names_of(open.request.peer).iter().any(|name| **name == *held.client);
        if now.unit.image_kind().is_none() || (!name.is_public() && !is_same_machine()) {
            return Err(Refusal::NoSuchUnit);
        }
        now.unit = Unit { sync: now.unit.sync, ..held.unit.clone() };
        Ok(())
    }
}
