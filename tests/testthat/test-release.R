# The report and the files of a release, on real boundaries with names that hold markup.

skip_on_cran()
for (package in c("knitr", "ggplot2", "sf")) need_peer(package)

counties <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
markup <- c("<b>x</b>", "</title><script>window.ran=1</script>", "A & \"B\"", "=1+1", "Doña Ana")
counties$NAME[1:5] <- markup
counties$side <- ifelse(as.integer(counties$FIPS) %% 4 == 1, "east", "west")
rows <- sf::st_drop_geometry(counties)[c("FIPS", "side", "SID74", "BIR74", "NWBIR74")]
fit <- sae_glmm(SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74)), rows, ~FIPS, poisson)
boot <- quietly(bootstrap(
  fit, rows, c("rate", "total"), by = list(county = ~FIPS, side = ~side, state = ~1), B = 50,
  seed = 424242
) |> benchmark("direct", by = ~side))
release <- flag_reliability(mse(boot), 0.2, 0.26)
rates <- subset(release, indicator == "rate" & level == "county")

page_of <- function(x, ...) {
  file <- withr::local_tempfile(fileext = ".html")
  quietly(sae_report(x, file = file, ...))
  gsub("base64,[^\"]*", "", paste(readLines(file, encoding = "UTF-8"), collapse = "\n"))
}

has_text <- function(page, texts) vapply(texts, grepl, NA, page, fixed = TRUE, USE.NAMES = FALSE)

# The rows of the table with that caption, as a matrix of texts.
table_cells <- function(page, caption) {
  table <- sub("</table>.*", "", sub(paste0(".*<caption>", caption, "</caption>"), "", page))
  lines <- grep("^<tr.*scope=\"row\"", strsplit(table, "\n")[[1]], value = TRUE)
  do.call(rbind, lapply(strsplit(sub("</tr>", "", lines), "</t[hd]>"), gsub, pattern = "<[^>]*>",
                        replacement = ""))
}

page <- page_of(
  release, map = counties, title = "<i>\"Mine\"</i>", labels = c(SID74 = "infant <deaths>")
)

test_that("a report shows exactly the table's figures, under the user's words", {
  cells <- table_cells(page, "Rate of infant &lt;deaths&gt; by county")
  shown <- rates$reliability != "suppress"
  expect_true(sum(shown) > 20 && sum(!shown) > 5)
  expect_equal(cells[, 2], rates$area)
  expect_equal(cells[shown, 3], sprintf("%.2f per 1,000", 1000 * rates$estimate[shown]))
  expect_equal(
    cells[shown, 4],
    with(rates[shown, ], sprintf("%.2f to %.2f per 1,000", 1e3 * lower, 1e3 * upper))
  )
  expect_equal(cells[shown, 5], sprintf("%.1f %%", 100 * rates$cv[shown]))
  expect_equal(unique(cells[!shown, 3:5]), cbind("suppressed", "", ""))
  expect_equal(table_cells(page, "Total infant &lt;deaths&gt; for the state")[2], "667")
  expect_true(all(has_text(page, c(
    "424242", "Benchmarked by ratio", "SID74 ~ I(NWBIR74/BIR74)", "&lt;b&gt;x&lt;/b&gt;",
    "Doña Ana",
    "&lt;i&gt;&quot;Mine", "up to 20 %", "over 26 %"
  ))))
  expect_false(grepl("<b>x|<script>window|<i>\"|(src|href)=\"http|[0-9]e-0|>NA<| NA |<pre", page))
  expect_false(grepl("<img(?![^>]* alt=\"[^\"])", page, perl = TRUE))
})

test_that("nothing in the page depends on a suppressed figure", {
  other <- release
  hidden <- other$reliability == "suppress"
  for (name in c("estimate", "mse", "cv", "lower", "upper")) {
    other[[name]][hidden] <- 1.005 * other[[name]][hidden]
  }
  whole_page <- function(x, ...) {
    readLines(quietly(sae_report(x, file = withr::local_tempfile(fileext = ".html"), ...)))
  }
  expect_identical(whole_page(other, map = counties), whole_page(release, map = counties))
  internal <- table_cells(page_of(release, suppress = FALSE), "Rate of SID74 by county")
  expect_equal(internal[, 2], sprintf("%.2f per 1,000", 1000 * rates$estimate))
})

test_that("a bootstrap, a fit and plainer tables are reported too", {
  caption <- "Rate of SID74 by side"
  expect_equal(table_cells(page_of(boot), caption), table_cells(page_of(mse(boot)), caption))
  corn <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
  means <- area_means(iowa_counties, ~segments)
  expected <- sprintf("%.0f", predict(corn, means)$estimate)
  for (x in list(predict(corn, means), as.data.frame(mse(corn, means)))) {
    expect_equal(table_cells(page_of(x), "Mean[a-z ]* by [a-z]*")[, 2], expected)
  }
  own <- page_of(corn, newdata = means, seed = 1)
  expect_equal(table_cells(own, "Mean corn by county")[, 2], expected)
  expect_match(own, "None of the [0-9]+ checks failed")
  direct <- quietly(smooth_variance(sae_direct(~income, income_survey, ~district)))
  expect_false(
    grepl("of estimate", page_of(sae_fh(estimate ~ 1, as.data.frame(direct), ~mse, ~area)))
  )
  wrong <- quietly(mse(
    sae_ner(income ~ age, income_survey, ~district), income_census, "poverty_gap", 6000, B = 10
  ))
  expect_match(page_of(wrong), "1 of 1 check failed")
  expect_refused(sae_report(release, rows, tempfile(fileext = ".html")), "shown as it is")
  expect_refused(page_of(release, names = ~none), "no column")
})

test_that("a template gets the sections, or the parameters that it declares", {
  need_peer("rmarkdown")
  if (!identical(Sys.getenv("CI"), "true")) skip_if_not(rmarkdown::pandoc_available())
  template <- withr::local_tempfile(fileext = ".Rmd")
  rmarkdown::draft(template, "report", "saekit", edit = FALSE)
  own <- page_of(release, map = counties, template = template)
  caption <- "Rate of SID74 by county"
  expect_equal(table_cells(own, caption), table_cells(page_of(release, map = counties), caption))
  names <- c("title", "fit", "estimates", "diagnostics", "maps", "warnings", "method", "seed")
  writeLines(con = template, c(
    "---", "title: t", "params:", paste0("  ", names, ": null"), "---",
    "`r params$seed` `r class(params$fit)[1]` `r length(params$maps)` `r nrow(params$estimates)`",
    "`r class(params$diagnostics)` `r params$method[1]`"
  ))
  own <- page_of(fit, newdata = rows, B = 10, seed = 7, map = counties, template = template)
  expect_match(own, "7 sae_glmm 2 100\\s+sae_diagnostics")
})

test_that("in a browser, maps answer the pointer and the keys, and tables sort and search", {
  if (!identical(Sys.getenv("CI"), "true")) skip_if_not(nzchar(Sys.which("chromium")))
  file <- withr::local_tempfile(fileext = ".html")
  script <- c("<script>", readLines(test_path("fixtures", "use-report.js")), "</script></body>")
  writeLines(enc2utf8(c(sub("</body>.*", "", page), script)), file, useBytes = TRUE)
  dom <- system2("chromium", stdout = TRUE, stderr = FALSE, timeout = 120, c(
    "--headless", "--no-sandbox", "--disable-gpu", "--window-size=500,900", "--dump-dom",
    paste0("--user-data-dir=", withr::local_tempdir()), paste0("file://", file)
  ))
  dom <- paste(dom, collapse = "\n")
  found <- strsplit(sub(".*<pre id=\"found\">([^<]*)</pre>.*", "\\1", dom), "\n")[[1]]
  found <- setNames(vapply(sub("^[a-z]*=", "", found), URLdecode, ""), sub("=.*", "", found))
  told <- function(row) {
    own <- rates[rates$area == counties$FIPS[row], ]
    paste0(counties$NAME[row], ": ", if (own$reliability == "suppress") "suppressed" else sprintf(
      "%.2f per 1,000 (95 %% interval %.2f to %.2f per 1,000)", 1e3 * own$estimate, 1e3 * own$lower,
      1e3 * own$upper
    ))
  }
  published <- subset(rates, reliability != "suppress")
  expect_equal(as.list(found), list(
    pointer = told(which(counties$NAME == "Wake")), focus = told(1), right = told(2),
    lowest = published$area[which.min(published$estimate)],
    highest = published$area[which.max(published$estimate)], last = "suppressed",
    search = counties$FIPS[5], ran = "false", fits = "true"
  ))
})

test_that("maps leave out what is suppressed, and class the CVs at the thresholds", {
  drawn <- quietly(plot(release, map = counties, indicator = "rate"))
  own <- rates[match(counties$FIPS, rates$area), ]
  expect_equal(drawn$data$value, replace(own$estimate, own$reliability == "suppress", NA))
  expect_equal(drawn$labels$title, "Rate of SID74, per 1,000")
  wild <- release
  wild$cv[1] <- 6
  drawn <- quietly(plot(flag_reliability(wild, 0.2, 0.26), "cv_map", map = counties))
  expected <- findInterval(replace(own$cv, own$area == wild$area[1], 6), c(0.2, 0.26))
  expect_equal(as.integer(drawn$data$class), 1 + expected)
  expect_equal(sort(ggplot2::layer_data(drawn)$fill), sort(cv_colours[1 + expected]))
  sides <- quietly(plot(release, map = counties, level = "side"))
  expect_length(unique(sides$data$value), 2)
})

test_that("each panel's axis is in its own indicator's unit", {
  model <- sae_ner(income ~ age, income_survey, ~district, transform = "log")
  table <- quietly(predict(model, income_census, c("poverty_rate", "gini", "mean"), 9000, L = 2))
  axes <- lapply(ggplot2::ggplot_build(plot(table))$layout$panel_params, function(own) {
    stats::na.omit(own$x$get_labels())
  })
  expect_match(axes[[1]], "^[0-9]+ %$")
  expect_match(axes[[2]], "^0[.][0-9]+$")
  expect_match(axes[[3]], "^[0-9]+,[0-9]{3}$")
  expect_equal(plot(table, indicator = "mean", labels = c(income = "pay"))$labels$x, "Mean pay")
})

test_that("files hold the release, with or without what is suppressed", {
  for (package in c("openxlsx", "readxl", "haven")) need_peer(package)
  at <- function(name) file.path(folder, name)
  folder <- withr::local_tempdir()
  blanked <- replace(release$estimate, release$reliability == "suppress", NA)
  expect_equal(read.csv(write_estimates(release, at("a.csv")))$estimate, release$estimate)
  csv <- read.csv(write_estimates(release, at("a.csv"), suppress = TRUE))
  expect_equal(csv$estimate, blanked)
  expect_true(all(is.na(csv[is.na(blanked), c("mse", "cv", "lower", "upper")])))

  book <- write_estimates(release, at("a.xlsx"), suppress = TRUE)
  expect_equal(readxl::excel_sheets(book), c("county", "side", "state", "notes"))
  expect_equal(readxl::read_excel(book, "county")$estimate, blanked[release$level == "county"])
  notes <- paste(readxl::read_excel(book, "notes")$notes, collapse = "\n")
  expect_true(all(has_text(notes, c("Formula: SID74 ~", "Benchmarked", "20 %", "26 %", "blank"))))

  release[["2 odd.name"]] <- markup[5]
  stata <- haven::read_dta(write_estimates(release, at("a.dta")))
  for (name in c("area", "n", "N", "estimate")) {
    expect_equal(as.vector(stata[[name]]), release[[name]])
  }
  expect_equal(stata[["_2_odd_name"]][[1]], markup[5])

  file <- quietly(write_estimates(release, at("a.gpkg"), map = counties[-1, ], suppress = TRUE))
  expect_setequal(sf::st_layers(file)$name, c("county", "side", "state"))
  layer <- sf::st_read(file, "county", quiet = TRUE)
  expect_equal(layer$estimate, blanked[release$level == "county"])
  flat <- function(shapes) sf::st_area(sf::st_set_crs(shapes, NA))
  expect_equal(
    flat(layer), replace(flat(counties), 1, 0)[match(layer$area, counties$FIPS)]
  )
  sides <- sf::st_read(file, "side", quiet = TRUE)
  expect_equal(flat(sides)[c(1, 3)], as.vector(tapply(flat(counties)[-1], counties$side[-1], sum)))
  expect_refused(write_estimates(release, at("b.gpkg")), "go together")
})
