//! The files that debuginfod's clients, such as gdb, have fetched. Nothing here asks a server.

use std::path::PathBuf;

/// Where the file called `name` may be kept for the module with this build id.
pub fn cached(build_id: &[u8], name: &str) -> impl Iterator<Item = PathBuf> {
    let id: String = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    let caches = [
        ("DEBUGINFOD_CACHE_PATH", ""),
        ("XDG_CACHE_HOME", "debuginfod_client"),
        ("HOME", ".cache/debuginfod_client"),
        ("HOME", ".debuginfod_client_cache"),
    ];
    caches.into_iter().filter_map(move |(variable, folder)| {
        let base = std::env::var_os(variable).filter(|it| !it.is_empty())?;
        Some(PathBuf::from(base).join(folder).join(&id).join(name))
    })
}

/// A source file's name in the cache ends in its path, with `#` or, in older clients, `##` for `/`.
pub fn source(build_id: &[u8], path: &str) -> Option<PathBuf> {
    let endings = ["#", "##"].map(|slash| path.replace('/', slash));
    let folders = cached(build_id, "").filter_map(|folder| folder.read_dir().ok());
    let mut files = folders.flatten().flatten();
    let is_it =
        |name: &str| name.starts_with("source") && endings.iter().any(|it| name.ends_with(it));
    let file = files.find(|file| is_it(&file.file_name().to_string_lossy()))?;
    Some(file.path())
}
