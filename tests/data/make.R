# Run in this folder: Rscript make.R
library(limma)
set.seed(1)
m <- 18; n <- 80
design <- data.frame(sample = rep(1:9, each = 2), group = rep(c("a", "b"), c(10, 8)),
                     site = rep(c("x", "y", "z"), 6), age = round(runif(m, 20, 70), 1))
unequal <- matrix(rnorm(m * n), m) %*% diag(sqrt(4 / rchisq(n, 4))) + 8
unequal[design$group == "b", 61:80] <- unequal[design$group == "b", 61:80] + 2
unequal[, 60] <- 5
equal <- scale(matrix(rnorm(m * n), m))  # variances so alike that the prior's freedom is infinite
gaps <- unequal
gaps[, 41:80][runif(m * 40) < 0.25] <- NA
gaps[design$group == "b", 79] <- NA
gaps[-c(1, 18), 80] <- NA
gaps[c(1, 18), 80] <- c(7, 9)
write.csv(design, "limma_design.csv", row.names = FALSE)

results <- NULL
for (name in c("unequal", "equal", "gaps")) {
  y <- round(get(name), 4)
  write.csv(y, paste0("limma_", name, ".csv"), row.names = FALSE)
  for (formula in c("group", "group + site + age")) {
    # With covariates, two values confound the factor. limma then drops the covariates, and we give NaN.
    if (formula != "group" && name == "gaps") y[, 80] <- NA
    fit <- eBayes(lmFit(t(y), model.matrix(as.formula(paste("~", formula)), design)))
    table <- topTable(fit, coef = 2, number = Inf, sort.by = "none")
    results <- rbind(results, data.frame(data = name, formula = formula, effect = table$logFC,
                                         t = table$t, pvalue = table$P.Value, fdr = table$adj.P.Val))
  }
}
write.csv(results, "limma_results.csv", row.names = FALSE)

sampleinfo <- expand.grid(lab = c("Davis", "Irvine", "Michigan"), region = c("cerebellum", "cortex"),
                          patient = paste0("patient_0", 1:4))
sampleinfo$gender <- factor(ifelse(as.integer(sampleinfo$patient) %% 2 == 0, "male", "female"))
sampleinfo$chip.version <- "v1"
rownames(sampleinfo) <- paste0("array", 1:24, ".CEL")
geneinfo <- data.frame(genetype = factor(rep(c("spike", "housekeeping", "other"), each = 20)),
                       sym = c(NA, paste0("SYM", 2:60)), chrom = rep(c("1", "X"), c(50, 10)),
                       hkctl = 1:60 %in% 21:40, spikectl = 1:60 <= 20, pctl = 1:60 > 50,
                       row.names = paste0(1000 + 1:60, "_at"))
Y.norm <- matrix(round(rnorm(24 * 60, 8), 2), 24, dimnames = list(rownames(sampleinfo), rownames(geneinfo)))
Y.norm[2, 3] <- 12.5
save(Y.norm, sampleinfo, geneinfo, file = "small_brain.rda")
