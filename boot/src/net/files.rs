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

use super::folder::Folder;
use super::leases::Leases;
use super::limits::{LONGEST_TRANSFER, Recent, warn_limited};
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

    pub fn refuse_as_busy(self, client: Ipv4Addr) {
        self.refuse(
            client,
            "it must wait, since it or the server has too many transfers running",
            "if that lasts, look for machines that have stalled, or start fewer at once",
        );
    }
}

/// Who asks, and at which of our addresses.
#[derive(Clone, Copy)]
pub struct Requester {
    pub client: Ipv4Addr,
    pub server: Ipv4Addr,
    pub protocol: Protocol,
    /// It wants only the size, and so is not starting a boot.
    pub wants_only_size: bool,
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

    /// Whether the table covers the requester. If not, that is recorded as a refusal.
    pub fn may_serve(&self, requester: Requester) -> bool {
        let is_covered: bool = self.site.machine_at(requester.client).is_some();
        if !is_covered {
            requester.protocol.refuse(
                requester.client,
                "it asks for a boot file, but the table does not cover it, or is off",
                "if it is to boot here, add a line for it or its subnet, and run `ndctl son`",
            );
        }
        is_covered
    }

    pub fn folder_has(&self, name: &str) -> bool {
        self.folder.as_ref().is_some_and(|folder| folder.find(name).is_some())
    }

    /// Returns `None` if there is no such file. That, or an error, is recorded as a refusal.
    pub fn open(&self, name: &str, requester: Requester) -> Result<Option<BootFile>> {
        let name: &str = name.strip_prefix('/').unwrap_or(name);
        let folder = self.folder.as_ref().filter(|_| requester.protocol == Protocol::Tftp);
        let from_folder = || Some(plain_file(folder?.open(name)?, name));
        let file: Option<Result<BootFile>> = self.open_for_pc(name, requester).or_else(from_folder);
        match &file {
            Some(Ok(_)) => {}
            Some(Err(error)) => requester.protocol.refuse(
                requester.client,
                format_args!("{error:#}"),
                "see that the file exists, and that the server's user can read it",
            ),
            // iPXE looks for this at every boot.
            None if name == "autoexec.ipxe" => {}
            None => {
                let remedy: String = match (folder, requester.protocol) {
                    (Some(folder), _) => {
                        format!("put it, or a link to another file there, in {:?}", folder.path())
                    }
                    (None, Protocol::Tftp) => "serve it from a folder with --tftp-root".into(),
                    (None, Protocol::Http) => format!("ask for {SCRIPT}, {KERNEL} or {INITRAMFS}"),
                };
                let what: String = format!("it asks for {name:?}, which is no boot file");
                requester.protocol.refuse(requester.client, what, remedy);
            }
        }
        file.transpose()
    }

    fn open_for_pc(&self, name: &str, requester: Requester) -> Option<Result<BootFile>> {
        let loaders: &Loaders = self.loaders.as_ref()?;
        Some(match name {
            SCRIPT => Ok(self.script(requester)),
            KERNEL => self.in_image(name, Role::Kernel, requester),
            INITRAMFS => self.in_image(name, Role::Initramfs, requester),
            _ => plain_file(File::open(loaders.path(name)?), name),
        })
    }

    /// Call when all of `file` has been sent.
    pub fn delivered(&self, file: &BootFile, client: Ipv4Addr) {
        if let Some(leases) = &self.leases
            && let Err(error) = leases.make_permanent(&[client])
        {
            warn_limited(format!("cannot save leases.json: {error}"));
        }
        let step: Step = match file.role {
            Role::Loader => Step::Loader,
            role if self.completes_boot(role, client) => Step::Kernel,
            _ => return,
        };
        self.site.reached(None, Some(client), step);
    }

    /// Notes that a booting machine has fetched its kernel or its initramfs, and returns whether it now has both.
    fn completes_boot(&self, role: Role, client: Ipv4Addr) -> bool {
        let mut booting = lock(&self.booting);
        let now = Instant::now();
        let Some(mut fetched) = booting.get(&client, now).copied() else { return false };
        fetched.kernel |= matches!(role, Role::Kernel);
        fetched.initramfs |= matches!(role, Role::Initramfs);
        let has_both: bool = fetched.kernel && fetched.initramfs;
        if has_both {
            booting.remove(&client);
        } else {
            booting.insert(client, fetched, now);
        }
        has_both
    }

    fn script(&self, requester: Requester) -> BootFile {
        let server = SocketAddrV4::new(requester.server, self.config.http_port);
        let text = match self.command_line(requester) {
            Ok((line, None)) => script::boot(server, &line),
            Ok((line, Some(notice))) => script::with_notice(&script::boot(server, &line), &notice),
            Err(error) => {
                let what: String = format!("it cannot boot: {error:#}");
                requester.protocol.refuse(
                    requester.client,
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
    fn command_line(&self, requester: Requester) -> Result<(String, Option<String>)> {
        let machine =
            self.site.booting_machine(requester.client)?.context("it has left the table")?;
        let Source { volume, notice, .. } = self.source(requester, true)?;
        check_volume(&volume)?;
        let server = (requester.server, self.config.nd_port);
        let line: String = script::command_line(
            server,
            &machine,
            &volume.options()?,
            &self.config.kernel_options,
        )?;
        Ok((line, notice))
    }

    fn in_image(&self, name: &str, role: Role, requester: Requester) -> Result<BootFile> {
        // A loader that reads no script starts a boot by fetching the kernel.
        let has_begun =
            lock(&self.booting).get(&requester.client, Instant::now()).is_some_and(|f| !f.kernel);
        let source: Source = self.source(requester, matches!(role, Role::Kernel) && !has_begun)?;
        let file = source.volume.boot_file(name)?;
        let size: u64 = file.size;
        let contents: Box<dyn Read> = if source.is_own_root {
            Box::new(OwnFile {
                file,
                client: requester.client,
                unreadable: self.unreadable.clone(),
            })
        } else {
            Box::new(file)
        };
        Ok(BootFile { size, contents, role })
    }

    fn source(&self, requester: Requester, starts_boot: bool) -> Result<Source> {
        let is_new_boot = starts_boot && !requester.wants_only_size;
        let failure: Option<String> =
            lock(&self.unreadable).get(&requester.client, Instant::now()).cloned();
        let own: Result<Option<Volume>> = match failure {
            Some(failure) => Err(anyhow!(failure)),
            None => own_root(&*self.site, requester.client),
        };
        let source: Source = match own {
            Ok(Some(volume)) => Source { volume, is_own_root: true, notice: None },
            other => {
                let volume: Volume =
                    Volume::open(self.site.image_for(requester.client, is_new_boot)?)?;
                let notice = other.err().map(|error| {
                    format!(
                        "cannot use the kernel in its own root ({error:#}), so it gets the image's"
                    )
                });
                Source { volume, is_own_root: false, notice }
            }
        };
        if is_new_boot {
            lock(&self.booting).insert(requester.client, Fetched::default(), Instant::now());
        }
        if let Some(notice) = source.notice.as_ref().filter(|_| is_new_boot) {
            let remedy: &str = "install a kernel on it again, since its modules may not match, or `ndctl reset` it";
            refused("boot files", requester.client, notice, remedy);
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
