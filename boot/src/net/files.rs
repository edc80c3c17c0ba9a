//! The files that TFTP and HTTP serve: a fixed list of names, and by TFTP the operator's folder.

use nd_sys::lock;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nd_sys::refusals::refused;

use super::dhcp::Leases;
use super::folder::Folder;
use super::limits::{LONGEST_TRANSFER, Recent, complain};
use super::loaders::Loaders;
use super::script::{self, INITRAMFS, KERNEL, SCRIPT};
use super::source::{check_volume, own_root};
use super::volume::Volume;
use super::{Config, Site, Step};

/// How long a machine gets the image's kernel, once its own has failed in mid-transfer.
const UNREADABLE_TIME: Duration = Duration::from_secs(600);

/// The machines whose own kernel or initramfs has failed so, and how.
type Unreadable = Arc<Mutex<Recent<Ipv4Addr, String>>>;

pub struct Files {
    config: Config,
    site: Arc<dyn Site>,
    /// `None` where no PC is booted.
    loaders: Option<Loaders>,
    folder: Option<Folder>,
    leases: Option<Leases>,
    /// Machines that have had their image chosen, and do not yet have both of its files.
    booting: Mutex<Recent<Ipv4Addr, Fetched>>,
    unreadable: Unreadable,
}

/// Where a boot's files come from.
struct Source {
    volume: Volume,
    is_own_root: bool,
    /// Why it is not the machine's own root, where it should be.
    notice: Option<String>,
}

#[derive(Clone, Copy, Default)]
struct Fetched {
    kernel: bool,
    initramfs: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Tftp,
    Http,
}

impl Protocol {
    pub fn refuse(self, client: Ipv4Addr, what: impl Display, remedy: impl Display) {
        let service: &str = match self {
            Self::Tftp => "TFTP",
            Self::Http => "boot by HTTP",
        };
        refused(service, client, what, remedy);
    }
}

/// Who asks, and at which of our addresses.
#[derive(Clone, Copy)]
pub struct Asker {
    pub client: Ipv4Addr,
    pub server: Ipv4Addr,
    pub protocol: Protocol,
    /// It wants only the size, and so is not starting a boot.
    pub is_looking: bool,
}

pub struct BootFile {
    pub size: u64,
    pub contents: Box<dyn Read>,
    role: Role,
}

#[derive(Clone, Copy)]
enum Role {
    Loader,
    Kernel,
    Initramfs,
}

impl Files {
    pub fn new(
        config: Config,
        site: Arc<dyn Site>,
        loaders: Option<Loaders>,
        folder: Option<Folder>,
        leases: Option<Leases>,
    ) -> Self {
        let booting = Mutex::new(Recent::new(LONGEST_TRANSFER));
        let unreadable: Unreadable = Arc::new(Mutex::new(Recent::new(UNREADABLE_TIME)));
        Self { config, site, loaders, folder, leases, booting, unreadable }
    }

    /// A refusal is counted here.
    pub fn are_for(&self, asker: Asker) -> bool {
        let is_covered: bool = self.site.machine_at(asker.client).is_some();
        if !is_covered {
            asker.protocol.refuse(
                asker.client,
                "it asks for a boot file, but the table does not cover it, or is off",
                "if it is to boot here, add a line for it or its subnet, and run `ndctl son`",
            );
        }
        is_covered
    }

    pub fn folder_has(&self, name: &str) -> bool {
        self.folder.as_ref().is_some_and(|folder| folder.find(name).is_some())
    }

    /// None if there is no such file. That, or an error, is counted here.
    pub fn open(&self, name: &str, asker: Asker) -> Result<Option<BootFile>> {
        let name: &str = name.strip_prefix('/').unwrap_or(name);
        let folder = self.folder.as_ref().filter(|_| asker.protocol == Protocol::Tftp);
        let from_folder = || Some(plain_file(folder?.open(name)?, name));
        let file: Option<Result<BootFile>> = self.open_for_pc(name, asker).or_else(from_folder);
        match &file {
            Some(Ok(_)) => {}
            Some(Err(error)) => asker.protocol.refuse(
                asker.client,
                format_args!("{error:#}"),
                "see that the file exists, and that the server's user can read it",
            ),
            // iPXE looks for this at every boot.
            None if name == "autoexec.ipxe" => {}
            None => {
                let remedy: String = match (folder, asker.protocol) {
                    (Some(folder), _) => {
                        format!("put it, or a link to another file there, in {:?}", folder.path())
                    }
                    (None, Protocol::Tftp) => "serve it from a folder with --tftp-root".into(),
                    (None, Protocol::Http) => format!("ask for {SCRIPT}, {KERNEL} or {INITRAMFS}"),
                };
                let what: String = format!("it asks for {name:?}, which is no boot file");
                asker.protocol.refuse(asker.client, what, remedy);
            }
        }
        file.transpose()
    }

    fn open_for_pc(&self, name: &str, asker: Asker) -> Option<Result<BootFile>> {
        let loaders: &Loaders = self.loaders.as_ref()?;
        Some(match name {
            SCRIPT => Ok(self.script(asker)),
            KERNEL => self.in_image(name, Role::Kernel, asker),
            INITRAMFS => self.in_image(name, Role::Initramfs, asker),
            _ => plain_file(File::open(loaders.path(name)?), name),
        })
    }

    /// Call when all of `file` has been sent.
    pub fn delivered(&self, file: &BootFile, client: Ipv4Addr) {
        if let Some(leases) = &self.leases
            && let Err(error) = leases.make_permanent(&[client])
        {
            complain(format!("cannot save leases.json: {error}"));
        }
        let (mut booting, now) = (lock(&self.booting), Instant::now());
        let step = match (file.role, booting.get(&client, now).copied()) {
            (Role::Loader, _) => Step::Loader,
            (_, None) => return,
            (role, Some(mut fetched)) => {
                fetched.kernel |= matches!(role, Role::Kernel);
                fetched.initramfs |= matches!(role, Role::Initramfs);
                if !(fetched.kernel && fetched.initramfs) {
                    return booting.insert(client, fetched, now);
                }
                booting.remove(&client);
                Step::Kernel
            }
        };
        drop(booting);
        self.site.reached(None, Some(client), step);
    }

    fn script(&self, asker: Asker) -> BootFile {
        let server = SocketAddrV4::new(asker.server, self.config.http_port);
        let text = match self.command_line(asker) {
            Ok((line, None)) => script::boot(server, &line),
            Ok((line, Some(notice))) => script::with_notice(&script::boot(server, &line), &notice),
            Err(error) => {
                let what: String = format!("it cannot boot: {error:#}");
                asker.protocol.refuse(
                    asker.client,
                    what,
                    "mend that, and it boots at its next try",
                );
                script::wait(server, &format!("{error:#}"))
            }
        };
        BootFile {
            size: text.len() as u64,
            contents: Box::new(Cursor::new(text)),
            role: Role::Loader,
        }
    }

    /// The second value is for the machine's console.
    fn command_line(&self, asker: Asker) -> Result<(String, Option<String>)> {
        let machine = self.site.booting_machine(asker.client)?.context("it has left the table")?;
        let Source { volume, notice, .. } = self.source(asker, true)?;
        check_volume(&volume)?;
        let server = (asker.server, self.config.nd_port);
        let line: String = script::command_line(
            server,
            &machine,
            &volume.options()?,
            &self.config.kernel_options,
        )?;
        Ok((line, notice))
    }

    fn in_image(&self, name: &str, role: Role, asker: Asker) -> Result<BootFile> {
        // A loader that reads no script starts a boot by fetching the kernel.
        let has_begun =
            lock(&self.booting).get(&asker.client, Instant::now()).is_some_and(|f| !f.kernel);
        let source: Source = self.source(asker, matches!(role, Role::Kernel) && !has_begun)?;
        let file = source.volume.boot_file(name)?;
        let size: u64 = file.size;
        let contents: Box<dyn Read> = match source.is_own_root {
            true => Box::new(OwnFile {
                file,
                client: asker.client,
                unreadable: self.unreadable.clone(),
            }),
            false => Box::new(file),
        };
        Ok(BootFile { size, contents, role })
    }

    fn source(&self, asker: Asker, starts_boot: bool) -> Result<Source> {
        let is_new_boot = starts_boot && !asker.is_looking;
        let failure: Option<String> =
            lock(&self.unreadable).get(&asker.client, Instant::now()).cloned();
        let own: Result<Option<Volume>> = match failure {
            Some(failure) => Err(anyhow!(failure)),
            None => own_root(&*self.site, asker.client),
        };
        let source: Source = match own {
            Ok(Some(volume)) => Source { volume, is_own_root: true, notice: None },
            other => {
                let volume: Volume = Volume::open(self.site.image_for(asker.client, is_new_boot)?)?;
                let notice = other.err().map(|error| {
                    format!(
                        "cannot use the kernel in its own root ({error:#}), so it gets the image's"
                    )
                });
                Source { volume, is_own_root: false, notice }
            }
        };
        if is_new_boot {
            lock(&self.booting).insert(asker.client, Fetched::default(), Instant::now());
        }
        if let Some(notice) = source.notice.as_ref().filter(|_| is_new_boot) {
            let remedy: &str = "install a kernel on it again, since its modules may not match, or `ndctl reset` it";
            refused("boot files", asker.client, notice, remedy);
        }
        Ok(source)
    }
}

/// A file of a machine's own root. If it fails, the machine's next try gets the image's.
struct OwnFile<F> {
    file: F,
    client: Ipv4Addr,
    unreadable: Unreadable,
}

impl<F: Read> Read for OwnFile<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let note = |error: &io::Error| {
            lock(&self.unreadable).insert(self.client, error.to_string(), Instant::now())
        };
        self.file.read(buffer).inspect_err(note)
    }
}

fn plain_file(opened: io::Result<File>, name: &str) -> Result<BootFile> {
    let context = || format!("cannot read {name}");
    let file: File = opened.with_context(context)?;
    let size: u64 = file.metadata().with_context(context)?.len();
    Ok(BootFile { size, contents: Box::new(file), role: Role::Loader })
}
