//! Columns of text.

/// Cells hold only printable characters: names are escaped before they get here.
#[derive(Default)]
pub(super) struct Table {
    rows: Vec<Vec<String>>,
    /// They only grow, so that the parts of a streamed table line up.
    widths: Vec<usize>,
}

impl Table {
    pub(super) fn with_heading(heading: &[&str]) -> Self {
        let mut table = Self::default();
        table.row(heading);
        table
    }

    pub(super) fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let cells: Vec<_> = cells.into_iter().map(|cell| cell.to_string()).collect();
        self.widths.resize(self.widths.len().max(cells.len()), 0);
        // The last cell of a row pushes nothing aside.
        for (width, cell) in self.widths.iter_mut().zip(&cells).take(cells.len().saturating_sub(1))
        {
            *width = cell.chars().count().max(*width);
        }
        self.rows.push(cells);
    }

    pub(super) fn field(&mut self, name: &str, value: impl std::fmt::Display) {
        self.row([name.into(), value.to_string()]);
    }

    /// The rows since the last call.
    pub(super) fn take(&mut self) -> String {
        let line = |row: Vec<String>| {
            let cells: Vec<_> = row
                .iter()
                .zip(&self.widths)
                .map(|(cell, &width)| format!("{cell:width$}"))
                .collect();
            cells.join("  ").trim_end().to_owned() + "\n"
        };
        std::mem::take(&mut self.rows).into_iter().map(line).collect()
    }
}
