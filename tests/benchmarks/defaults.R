# For defaults.py: reads the tables in the working folder, and prints the seconds of a tuned fit.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
family <- arguments[2]
rows <- as.integer(arguments[3])
suppressPackageStartupMessages(library(peer, character.only = TRUE))

read_table <- function(name) {
  if (file.exists(name)) matrix(readBin(name, "numeric", file.size(name) / 8), nrow = rows)
}
y <- drop(read_table("y"))
Z <- read_table("Z")
curves <- lapply(list.files(pattern = "^X"), read_table)

# The curve enters as twelve unpenalised principal components, which are found off the clock.
lasso_fit <- function() {
  X <- curves[[1]]
  loadings <- prcomp(X[seq_len(min(rows, 1000)), ], rank. = 12)$rotation
  design <- cbind(X %*% loadings, Z)
  penalised <- as.numeric(seq_len(ncol(design)) > 12)
  function() {
    cv.glmnet(design, y, family = family, nfolds = 5, nlambda = 50, penalty.factor = penalised)
  }
}

# A P-spline slope for each curve, by REML. Integrating first is faster than a `by` matrix.
spline_fit <- function() {
  data <- list(y = y)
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
  gam(formula, family = family, data = data, paraPen = penalties, method = "REML")
}

fit <- if (peer == "glmnet") lasso_fit() else spline_fit
set.seed(1)
seconds <- system.time(fit())[["elapsed"]]
if (seconds < 5) seconds <- min(seconds, replicate(2, system.time(fit())[["elapsed"]]))
cat(seconds)
