//! Finding and running each language's compiler.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::{Sources, language::Language};

const TARGET: &str = "wasm32-wasip2";
const CARGO_VARIABLE: &str = "CUBBYHOLE_CARGO";
const WIT_FOLDER: &str = "wit";
const WORLD: &str = "extension";
/// Tells jco's bundler that names like `cubbyhole:extension/log` are the host's to provide.
const BUNDLER_CONFIG: &str = r"export default { external: [/^(?!node:)[a-z0-9-]+:[a-z0-9-]+\//] };";

/// Compiles the project in `folder` to a component, with the help of an empty folder.
/// Both paths are absolute.
pub fn compile(language: Language, folder: &Path, scratch: &Path) -> Result<Vec<u8>> {
    let component = match language {
        Language::Rust => cargo(folder)?,
        Language::Js => jco(folder, scratch)?,
        Language::Python => componentize_py(folder, scratch)?,
    };
    fs::read(&component).with_context(|| format!("cannot read {}", component.display()))
}

/// What cargo reports for each crate that it has built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
}

fn cargo(folder: &Path) -> Result<PathBuf> {
    let chosen = env::var_os(CARGO_VARIABLE).filter(|cargo| !cargo.is_empty()).map(PathBuf::from);
    let cargo = match &chosen {
        Some(cargo) => find(cargo, [PathBuf::from(".")]).with_context(|| {
            format!("{CARGO_VARIABLE} names {}, which is not there", cargo.display())
        })?,
        None => find("cargo", []).context(
            "cargo is not installed: get rustup from https://rustup.rs, \
             then run `rustup target add wasm32-wasip2`",
        )?,
    };
    let mut command = Command::new(cargo);
    command.args(["build", "--release", "--target", TARGET]);
    command.arg("--message-format=json-render-diagnostics").stdout(Stdio::piped());
    let messages = match run("cargo", &mut command, folder) {
        Err(_) if chosen.is_none() && lacks_target(folder) => bail!(
            "Rust's {TARGET} target is not installed: run `rustup target add {TARGET}`, \
             or set {CARGO_VARIABLE} to a cargo that has it"
        ),
        messages => messages?,
    };

    let manifest = folder.join(Language::Rust.entry());
    let components: Vec<_> = messages
        .split(|byte| *byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Artifact>(line).ok())
        .filter(|artifact| artifact.manifest_path.canonicalize().is_ok_and(|path| path == manifest))
        .flat_map(|artifact| artifact.filenames)
        .filter(|file| file.extension().is_some_and(|ending| ending == "wasm"))
        .collect();
    match <[PathBuf; 1]>::try_from(components) {
        Ok([component]) => Ok(component),
        Err(components) => bail!(
            "cargo made {} components of {}, and an extension is one: the package needs \
             either `crate-type = [\"cdylib\"]` under [lib], or one binary",
            components.len(),
            manifest.display()
        ),
    }
}

fn lacks_target(folder: &Path) -> bool {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    rustc.args(["--print", "target-libdir", "--target", TARGET]).current_dir(folder);
    rustc.output().is_ok_and(|output| {
        output.status.success()
            && !Path::new(String::from_utf8_lossy(&output.stdout).trim()).is_dir()
    })
}

fn jco(folder: &Path, scratch: &Path) -> Result<PathBuf> {
    let packages = || folder.ancestors().map(|folder| folder.join("node_modules/.bin"));
    ensure!(
        find("node", []).is_some(),
        "node is not installed: get Node.js 22 or later from https://nodejs.org"
    );
    let jco = find("jco", packages()).with_context(|| {
        let install = if mentions(&folder.join("package.json"), "@bytecodealliance/jco") {
            "npm install"
        } else {
            "npm install --save-dev @bytecodealliance/jco"
        };
        format!("jco is not installed: run `{install}` in {}", folder.display())
    })?;
    let (config, output) = (scratch.join("bundler.mjs"), scratch.join("jco.wasm"));
    fs::write(&config, BUNDLER_CONFIG)?;
    let mut command = Command::new(jco);
    command.args(["componentize", Language::Js.entry(), "--bundle", "--bundle-config"]).arg(config);
    command.arg("--wit").arg(wit(folder)?).args(["--world-name", WORLD]).arg("--out").arg(&output);
    // All that it prints there is the name of the scratch file.
    run("jco", command.stdout(Stdio::null()), folder)?;
    Ok(output)
}

fn componentize_py(folder: &Path, scratch: &Path) -> Result<PathBuf> {
    let environment = [".venv", "venv"].map(|name| folder.join(name));
    let environment = environment.into_iter().find(|folder| folder.is_dir());
    let programs = environment.iter().map(|environment| environment.join("bin"));
    let tool = find("componentize-py", programs).with_context(|| {
        let what = if mentions(&folder.join("requirements.txt"), "componentize-py") {
            "-r requirements.txt"
        } else {
            "componentize-py"
        };
        format!(
            "componentize-py is not installed: run \
             `python3 -m venv .venv && .venv/bin/pip install {what}` in {}",
            folder.display()
        )
    })?;
    // It reads the sources from a sandbox that follows no link, and leaves bytecode among them.
    let (copy, output) = (scratch.join("sources"), scratch.join("componentize-py.wasm"));
    Sources::of(folder).copy(folder, &copy)?;
    let mut command = Command::new(tool);
    command.arg("--wit-path").arg(wit(folder)?).args(["--world", WORLD, "--quiet"]);
    command.args(["componentize", "app", "--python-path"]).arg(copy).arg("--output").arg(&output);
    // It takes the project's packages from there.
    command.envs(environment.map(|environment| ("VIRTUAL_ENV", environment)));
    run("componentize-py", command.stdout(io::stderr()), folder)?;
    Ok(output)
}

fn wit(folder: &Path) -> Result<PathBuf> {
    folder.join(WIT_FOLDER).canonicalize().with_context(|| {
        format!("there is no {WIT_FOLDER}/ in {}; `cubbyhole new` writes one", folder.display())
    })
}

fn mentions(file: &Path, package: &str) -> bool {
    fs::read(file).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(package))
}

/// A program in one of the project's own folders, or else on `PATH`.
fn find(program: impl AsRef<Path>, own: impl IntoIterator<Item = PathBuf>) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        own.into_iter().chain(env::split_paths(&path)).map(|folder| folder.join(&program));
    std::path::absolute(candidates.find(|file| file.is_file())?).ok()
}

/// Lets the author see the tool's standard error, and returns what was piped of its output.
fn run(name: &str, command: &mut Command, folder: &Path) -> Result<Vec<u8>> {
    command.current_dir(folder).stdin(Stdio::null()).stderr(Stdio::inherit());
    let program = Path::new(command.get_program()).to_owned();
    let output = command.output().with_context(|| format!("cannot run {}", program.display()))?;
    ensure!(output.status.success(), "{name} could not build the extension ({})", output.status);
    Ok(output.stdout)
}
