// SPDX-License-Identifier: GPL-2.0-only
//! Line and scatter plots as SVG. Text stays text, so no font is needed to make one.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;

const SIZE: (u32, u32) = (760, 380);
const LEGEND_WIDTH: u32 = 180;
const LEGEND_CHARS: usize = 23;
const FONT: &str = "sans-serif";
const GREY: RGBColor = RGBColor(110, 110, 110);
/// Okabe and Ito's palette for colour-blind readers, less its yellow. Seven colours and three
/// shapes give 21 different marks.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// How a series is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Line,
    /// A line with a mark at each point.
    Marked,
    /// Marks alone.
    Points,
    /// Each value holds until the next.
    Steps,
}

type Point = (f64, f64);

#[derive(Clone, Debug)]
struct Curve {
    name: String,
    style: Style,
    points: Vec<Point>,
    /// Confidence intervals, each from one end to the other.
    bars: Vec<[Point; 2]>,
}

/// A plot under construction. Series take their colours in the order in which they are added.
#[derive(Clone, Debug, Default)]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    log_x: bool,
    x_from_zero: bool,
    y_names: Vec<String>,
    curves: Vec<Curve>,
    x_marks: Vec<(f64, String)>,
    y_marks: Vec<(f64, String)>,
}

impl Plot {
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    /// Adds a series. Points that are not finite are left out.
    pub fn series(
        mut self,
        name: &str,
        style: Style,
        points: impl IntoIterator<Item = Point>,
    ) -> Self {
        let finite = |(x, y): &Point| x.is_finite() && y.is_finite();
        self.curves.push(Curve {
            name: name.into(),
            style,
            points: points.into_iter().filter(finite).collect(),
            bars: Vec::new(),
        });
        self
    }

    /// Gives the last series error bars, each from one end to the other.
    pub fn bars(mut self, bars: impl IntoIterator<Item = [Point; 2]>) -> Self {
        if let Some(curve) = self.curves.last_mut() {
            curve.bars.extend(bars);
        }
        self
    }

    /// Makes the x axis logarithmic, if every x is above zero.
    pub fn log_x(mut self) -> Self {
        self.log_x = true;
        self
    }

    /// Makes the x axis include zero, as the y axis always does.
    pub fn x_from_zero(mut self) -> Self {
        self.x_from_zero = true;
        self
    }

    /// Names the y values 0, 1, 2 and so on, in place of numbers.
    pub fn y_names(mut self, names: Vec<String>) -> Self {
        self.y_names = names;
        self
    }

    /// A labelled vertical rule.
    pub fn mark_x(mut self, x: f64, label: &str) -> Self {
        self.x_marks.push((x, label.into()));
        self
    }

    /// A labelled horizontal rule.
    pub fn mark_y(mut self, y: f64, label: &str) -> Self {
        self.y_marks.push((y, label.into()));
        self
    }

    pub fn title(&self) -> &str {
        &self.title
    }

    pub fn is_empty(&self) -> bool {
        self.curves.iter().all(|curve| curve.points.is_empty())
    }

    /// An SVG document, which can also stand inside HTML.
    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            root.fill(&WHITE)?;
            root.draw(&Text::new(self.title.as_str(), (14, 12), (FONT, 19)))?;
            let (area, legend) = root.split_horizontally(SIZE.0 - LEGEND_WIDTH);
            let (x, y) = self.ranges();
            if self.log_x && x.start > 0.0 {
                let x = x.start / 1.2..x.end * 1.2;
                let axis: LogCoord<f64> = x.log_scale().into();
                self.draw(&area, axis, true, y)?;
            } else {
                let x = padded(x);
                let axis: plotters::coord::types::RangedCoordf64 = x.into();
                self.draw(&area, axis, false, y)?;
            }
            self.draw_legend(&legend)?;
            root.present()?;
        }
        Ok(svg)
    }

    /// The span of the data in x, and the y axis, which includes zero.
    fn ranges(&self) -> (Range<f64>, Range<f64>) {
        let points = || {
            let curves = self.curves.iter();
            curves.flat_map(|curve| curve.points.iter().chain(curve.bars.iter().flatten()))
        };
        let zero = self.x_from_zero.then_some(0.0);
        let x = span(points().map(|point| point.0).chain(zero));
        let marks = self.y_marks.iter().map(|mark| mark.0);
        let y = span(points().map(|point| point.1).chain(marks).chain([0.0]));
        match self.y_names.len() {
            0 => (x, padded(y)),
            names => (x, -0.5..names as f64 - 0.5),
        }
    }

    fn draw<X>(&self, area: &Area, x_axis: X, log: bool, y: Range<f64>) -> Result<()>
    where
        X: Ranged<ValueType = f64> + ValueFormatter<f64>,
    {
        let x = x_axis.range();
        let named = !self.y_names.is_empty();
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_top(44)
            .x_label_area_size(44)
            .y_label_area_size(if named { 100 } else { 64 })
            .build_cartesian_2d(x_axis, y.clone())?;
        let x_text = |x: &f64| {
            let text = tick(x);
            let crowded = log && !["1", "2", "5"].contains(&text.trim_matches(['0', '.']));
            if crowded { String::new() } else { text }
        };
        let y_text = |y: &f64| match named {
            false => tick(y),
            true if (y - y.round()).abs() > 0.01 => String::new(),
            true => (self.y_names.get(y.round() as usize).cloned()).unwrap_or_default(),
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(230, 230, 230))
            .axis_style(GREY)
            .label_style((FONT, 15))
            .x_labels(if log { 60 } else { 8 })
            .y_labels(if named { self.y_names.len() + 1 } else { 8 })
            .x_label_formatter(&x_text)
            .y_label_formatter(&y_text)
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .draw()?;

        let x_rules = self.x_marks.iter().filter(|(at, _)| x.contains(at));
        let x_rules = x_rules.map(|(at, label)| ([(*at, y.end), (*at, y.start)], label));
        let y_rules =
            (self.y_marks.iter()).map(|(at, label)| ([(x.start, *at), (x.end, *at)], label));
        let note = (FONT, 14).into_font().color(&GREY);
        for (index, (ends, label)) in x_rules.chain(y_rules).enumerate() {
            chart.draw_series(DashedLineSeries::new(ends, 4, 4, GREY.into()))?;
            // Labels take turns at two heights, since events come close together.
            let below = if ends[0].0 == ends[1].0 { index % 2 } else { 0 };
            let text = Text::new(label.clone(), (4, 15 * below as i32 - 13), note.clone());
            chart.draw_series([EmptyElement::at(ends[0]) + text])?;
        }
        // The first series is the subject, so it is drawn last, on top.
        for (index, curve) in self.curves.iter().enumerate().rev() {
            let colour = colour(index);
            let bars = curve.bars.iter();
            chart.draw_series(bars.map(|bar| PathElement::new(*bar, colour.mix(0.6))))?;
            if curve.style != Style::Points {
                chart.draw_series(LineSeries::new(curve.path(), colour.stroke_width(2)))?;
            }
            if matches!(curve.style, Style::Marked | Style::Points) {
                let marks = curve.points.iter();
                chart.draw_series(marks.map(|&at| EmptyElement::at(at) + mark(index)))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area) -> Result<()> {
        let pitch = (320 / self.curves.len().max(1) as i32).clamp(12, 22);
        for (index, curve) in self.curves.iter().enumerate() {
            let y = 52 + pitch * index as i32;
            if curve.style != Style::Points {
                let stroke = colour(index).stroke_width(2);
                area.draw(&PathElement::new([(2, y), (22, y)], stroke))?;
            }
            if matches!(curve.style, Style::Marked | Style::Points) {
                area.draw(&(EmptyElement::at((12, y)) + mark(index)))?;
            }
            let mut name: String = curve.name.chars().take(LEGEND_CHARS).collect();
            if name != curve.name {
                name.push('…');
            }
            area.draw(&Text::new(name, (28, y - 5), (FONT, 15)))?;
        }
        Ok(())
    }
}

/// One SVG document with the plots from top to bottom.
pub fn stacked(plots: &[Plot]) -> Result<String> {
    let (mut body, mut top) = (String::new(), 0);
    for plot in plots {
        body += &format!("<g transform=\"translate(0 {top})\">{}</g>", plot.svg()?);
        top += SIZE.1;
    }
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {0} {top}" width="{0}">{body}</svg>"#,
        SIZE.0
    ))
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

impl Curve {
    fn path(&self) -> Vec<Point> {
        let mut path: Vec<Point> = Vec::new();
        for &(x, y) in &self.points {
            if let (Style::Steps, Some(&(_, held))) = (self.style, path.last()) {
                path.push((x, held));
            }
            path.push((x, y));
        }
        path
    }
}

/// Past the palette's end, colours come round again, paler.
fn colour(index: usize) -> RGBAColor {
    let strength = if index < COLOURS.len() { 1.0 } else { 0.5 };
    COLOURS[index % COLOURS.len()].mix(strength)
}

fn mark(index: usize) -> Polygon<(i32, i32)> {
    let corners = match index % 3 {
        0 => vec![(0, -6), (6, 0), (0, 6), (-6, 0)],
        1 => vec![(-4, -4), (4, -4), (4, 4), (-4, 4)],
        _ => vec![(0, -6), (5, 4), (-5, 4)],
    };
    Polygon::new(corners, colour(index).filled())
}

fn tick(value: &f64) -> String {
    // Rounding hides binary fractions, and adding zero turns -0 into 0.
    ((value * 1e6).round() / 1e6 + 0.0).to_string()
}

fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let ends = values.map(|value| value..value);
    let whole = ends.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
    whole.unwrap_or(0.0..1.0)
}

/// Leaves room for marks at the edges, and gives a single value some width.
fn padded(range: Range<f64>) -> Range<f64> {
    let room = match range.end - range.start {
        0.0 => range.end.abs().max(1.0) / 10.0,
        width => width * 0.03,
    };
    range.start - room..range.end + room
}
