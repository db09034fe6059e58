pub mod chart;
pub mod json;
mod table;

pub use table::Table;
