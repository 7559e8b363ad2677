# Run in this folder: Rscript make_designs.R
# Twelve subjects in two arms, each at three visits. The first gene serves as the one control.
library(limma)
set.seed(2)
design <- expand.grid(visit = c("v0", "v1", "v2"), subject = sprintf("s%02d", 1:12))
design$arm <- factor(ifelse(as.integer(design$subject) <= 5, "drug", "placebo"))
n <- 40
y <- matrix(rnorm(36 * n), 36) %*% diag(sqrt(4 / rchisq(n, 4))) + rep(rnorm(n, 8), each = 36)
y[design$arm == "drug" & design$visit == "v2", 31:40] <- y[design$arm == "drug" & design$visit == "v2", 31:40] + 2
y <- round(y, 4)
write.csv(cbind(design, y), "limma_designs_input.csv", row.names = FALSE)

# Ŵ is then that gene, which the model gets as a covariate.
design$w <- y[, 1]
design$placebo_v1 <- with(design, arm == "placebo" & visit == "v1") * 1
design$placebo_v2 <- with(design, arm == "placebo" & visit == "v2") * 1
tests <- list(
  nested = list(~ placebo_v1 + placebo_v2 + visit + subject + w, diag(2)),
  crossed = list(~ placebo_v1 + placebo_v2 + visit + arm + w, diag(2)),
  paired = list(~ visit + subject + w, diag(2)),
  weighted = list(~ visit + subject + w, cbind(c(0.5, 0.5), c(-1, 1)))
)
results <- NULL
for (name in names(tests)) {
  x <- model.matrix(tests[[name]][[1]], design)
  weights <- rbind(0, tests[[name]][[2]], matrix(0, ncol(x) - 3, 2))
  fit <- eBayes(contrasts.fit(lmFit(t(y), x), weights), trend = TRUE)
  results <- rbind(results, data.frame(test = name, effect = c(fit$coefficients), t = c(fit$t),
                                       pvalue = c(fit$p.value), F = fit$F, F_pvalue = fit$F.p.value))
}
write.csv(results, "limma_designs.csv", row.names = FALSE)

fit <- lmFit(t(y), model.matrix(~ visit + subject, design))[, 2:3]
results <- lapply(c(0.5, 1), function(lfc) {
  tested <- treat(fit, lfc = lfc, trend = TRUE)
  data.frame(lfc = lfc, t = c(tested$t), pvalue = c(tested$p.value))
})
write.csv(do.call(rbind, results), "limma_treat.csv", row.names = FALSE)
