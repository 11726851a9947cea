# Whose neighbours they are, in every form that sf, spdep or a file gives.

counties <- function() {
  for (package in c("sf", "spdep")) need_peer(package)
  layer <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  withr::local_seed(1)
  layer[c("x", "v", "code")] <- list(rnorm(100), runif(100, 0.2, 1), sample(100))
  effects <- solve(diag(100) - 0.7 * spdep::nb2mat(spdep::poly2nb(layer)), rnorm(100))
  layer$y <- layer$x + effects + rnorm(100, 0, sqrt(layer$v))
  layer
}

spatial_variances <- function(rows, neighbours, area = ~NAME) {
  varcomp(quietly(sae_fh(y ~ x, rows, ~v, area, neighbours = neighbours)))
}

test_that("sorting a layer or the data gives the right neighbours, or a refusal", {
  need_peer("sae")
  layer <- counties()
  plain <- spdep::poly2nb(layer)
  right <- unlist(do.call(sae::eblupSFH, list(
    y ~ x, quote(v), spdep::nb2mat(plain), data = sf::st_drop_geometry(layer)
  ))$fit[c("refvar", "spatialcorr")])
  sorted <- layer[order(layer$code), ]
  near <- spdep::poly2nb(sorted)
  renumbered <- `row.names<-`(sorted, NULL)
  for (area in list(~code, ~NAME, NULL)) {
    for (form in list(near, spdep::nb2listw(near), spdep::nb2mat(near), sorted)) {
      expect_close(spatial_variances(sorted, form, area), right, 1e-3)
    }
    # Only the row numbers of one side tell of the sorting.
    expect_refused(spatial_variances(sorted, plain, area), "unclear what the numbers mean")
    if (!identical(area, ~code)) {
      expect_refused(spatial_variances(renumbered, near, area), "unclear")
    }
    expect_close(spatial_variances(renumbered, spdep::poly2nb(renumbered), area), right, 1e-3)
  }
  expect_refused(spatial_variances(renumbered, near, ~code), "codes in `code`")
  expect_refused(spatial_variances(layer, plain, ~code), "codes in `code`")
  expect_close(spatial_variances(layer[100:1, ], near), right, 1e-3)
  expect_close(spatial_variances(sorted, layer, ~code), right, 1e-3)
})

test_that("all that sf and spdep make is taken", {
  layer <- counties()
  near <- spdep::poly2nb(layer)
  right <- spatial_variances(layer, near)
  flat <- sf::st_set_crs(layer, NA)
  forms <- list(
    sf::st_touches(flat), sf::st_intersects(flat, sparse = FALSE), sf::st_geometry(layer),
    sf::as_Spatial(flat), spdep::listw2sn(spdep::nb2listw(near)), spdep::nb2WB(near),
    spdep::include.self(near)
  )
  for (form in forms) expect_close(spatial_variances(layer, form), right)
  points <- sf::st_coordinates(sf::st_centroid(sf::st_geometry(flat)))
  nearest <- spdep::knearneigh(points, 4)
  expect_close(spatial_variances(layer, nearest), spatial_variances(layer, spdep::knn2nb(nearest)))
  graph <- spdep::gabrielneigh(points)
  expect_close(
    spatial_variances(layer, graph), spatial_variances(layer, spdep::graph2nb(graph, sym = TRUE))
  )
})

test_that("a matrix survives a file, with its rows and columns in any order", {
  layer <- counties()
  weights <- spdep::nb2mat(spdep::poly2nb(layer))
  right <- spatial_variances(layer, spdep::poly2nb(layer))
  file <- withr::local_tempfile()
  layer$zeros <- sprintf("%05d", 7 * layer$code)
  for (area in c("NAME", "FIPS", "zeros")) {
    named <- `dimnames<-`(weights, rep(list(layer[[area]]), 2))[100:1, layer$code]
    write.csv(named, file)
    for (form in list(read.csv(file), read.csv(file, row.names = 1))) {
      expect_close(spatial_variances(layer, form, area), right)
    }
    write.csv(named[colnames(named), ], file, row.names = FALSE)
    expect_close(spatial_variances(layer, read.csv(file), area), right)
  }
})

test_that("real boundaries give the links of poly2nb()", {
  counties()
  files <- list.files(
    system.file("shapes", package = "spData"),
    "^(auckland|boston|columbus|eire|NY8|sids).*(shp|gpkg)$",
    full.names = TRUE
  )
  expect_gte(length(files), 4)
  for (file in files) {
    layer <- sf::st_set_crs(sf::st_read(file, quiet = TRUE), NA)
    rows <- data.frame(y = sin(seq_len(nrow(layer))), x = cos(seq_len(nrow(layer))), v = 0.1)
    links <- function(neighbours) {
      quietly(sae_fh(y ~ x, rows, ~v, neighbours = neighbours))$survey$field$links[c("from", "to")]
    }
    near <- suppressWarnings(spdep::poly2nb(layer))
    expect_identical(links(layer), links(structure(near, region.id = NULL)))
  }
})
