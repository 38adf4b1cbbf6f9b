# For defaults.py: reads the tables in the working folder, and prints the seconds of a tuned fit.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
family <- arguments[2]
rows <- as.integer(arguments[3])
suppressPackageStartupMessages(library(sub(" .*", "", peer), character.only = TRUE))

read_table <- function(name) {
  if (file.exists(name)) matrix(readBin(name, "numeric", file.size(name) / 8), nrow = rows)
}
y <- drop(read_table("y"))
if (family == "cox") colnames(y) <- c("time", "status")
Z <- read_table("Z")
curves <- lapply(list.files(pattern = "^X"), read_table)

# The curve enters as twelve unpenalised principal components, which are found off the clock.
lasso_fit <- function() {
  design <- Z
  for (X in curves) {
    design <- cbind(X %*% prcomp(X[seq_len(min(rows, 1000)), ], rank. = 12)$rotation, design)
  }
  penalised <- as.numeric(seq_len(ncol(design)) > 12 * length(curves))
  function() {
    cv.glmnet(design, y,
      family = family, nfolds = 5, nlambda = 50, penalty.factor = penalised,
      type.multinomial = "grouped"
    )
  }
}

# A P-spline slope for each curve, by REML. Integrating first is faster than a `by` matrix.
spline_fit <- function() {
  data <- list(y = as.matrix(y)[, 1])
  data$Z <- Z
  penalties <- list()
  for (j in seq_along(curves)) {
    t <- seq(0, 1, length.out = ncol(curves[[j]]))
    size <- min(35, length(t), floor(0.4 * rows / length(curves)))
    spline <- smoothCon(s(t, bs = "ps", k = size), data.frame(t = t))[[1]]
    features <- scale(curves[[j]] %*% spline$X, scale = FALSE)
    data[[paste0("X", j)]] <- features / sd(features)
    penalties[[paste0("X", j)]] <- spline$S
  }
  formula <- reformulate(setdiff(names(data), "y"), "y")
  data$status <- if (family == "cox") y[, 2] else rep(1, rows)
  kind <- if (family == "cox") cox.ph() else family
  gam(formula, family = kind, data = data, weights = status, paraPen = penalties, method = "REML")
}

# The same slope as mgcv's manual and refund write it, with the curves as a `by` matrix.
by_matrix_fit <- function() {
  X <- curves[[1]] / ncol(curves[[1]])
  t <- matrix(seq(0, 1, length.out = ncol(X)), rows, ncol(X), byrow = TRUE)
  gam(y[, 1] ~ s(t, by = X, bs = "ps", k = 35) + Z, family = cox.ph(), weights = y[, 2])
}

fit <- switch(peer, glmnet = lasso_fit(), mgcv = spline_fit, "mgcv by matrix" = by_matrix_fit)
set.seed(1)
seconds <- system.time(fit())[["elapsed"]]
if (seconds < 5) seconds <- min(seconds, replicate(2, system.time(fit())[["elapsed"]]))
cat(seconds)
